"""Estimating the hyperparameters: the likelihood, the search, averaging and the report."""
