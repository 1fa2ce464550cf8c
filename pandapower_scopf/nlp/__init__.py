"""The nonlinear program of one round. `model` writes it, `solver` solves it, and `master.py` joins the two."""
