"""The GPflow models: they own the data and the parameters."""
