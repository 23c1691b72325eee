"""Estimating the hyperparameters: priors, the search, sampling and the report."""
