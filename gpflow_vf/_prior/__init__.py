"""The prior over (input, level): each level's parameters, their priors, and the covariance."""
