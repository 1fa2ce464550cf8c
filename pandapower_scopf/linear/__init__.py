"""Linear models of a SCOPF, from tangents to its AC power flows. They rank the discrete choices of `decisions`."""
