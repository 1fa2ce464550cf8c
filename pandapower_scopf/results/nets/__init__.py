"""Give a result the form of pandapower nets: stored on the user's own, after an outage, or compressed."""
