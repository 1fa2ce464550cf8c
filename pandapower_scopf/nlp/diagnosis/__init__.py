"""The NLP that asks whether any setting of the controls keeps one outage within its limits."""
