"""The compiled AC power flow and its sensitivities."""
