"""Network compression: the active region of an outage and the REI equivalent of the rest."""
