"""Model the grid as frozen arrays in per unit. Nothing here knows pandas or pandapower."""
