"""The nonlinear program: terms with exact derivatives, states of the network, and Ipopt."""
