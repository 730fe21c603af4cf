"""Parameter estimation: `fit_model` and `tune`."""
