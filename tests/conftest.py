from hypothesis import Phase, settings

# The same examples in every run. A smaller seed is no simpler net, so shrinking would only cost time.
settings.register_profile(
    "repeatable", derandomize=True, deadline=None, database=None, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("repeatable")
