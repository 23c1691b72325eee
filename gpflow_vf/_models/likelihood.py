"""What `model.likelihood` is."""

import types
from typing import Any

import gpflow

from .._prior.level import Level


def _with_variance(listing: str) -> Any:
    """Return a property that lists what a module holding only the variance would."""

    def members(self: "TopNoise") -> tuple[Any, ...]:
        holder = gpflow.Module()
        holder.variance = self.variance
        return getattr(holder, listing)

    return property(members)


class TopNoise(gpflow.likelihoods.Gaussian):
    """GPflow's view of the top level's noise. The level owns it, so the two cannot disagree."""

    def __init__(self, level: Level) -> None:
        gpflow.likelihoods.ScalarLikelihood.__init__(self)
        self._top = types.SimpleNamespace(level=level)  # hidden from summaries and checkpoints
        self.variance_lower_bound, self.scale = 0.0, None

    @property
    def variance(self) -> gpflow.Parameter:
        return self._top.level.noise_variance

    @variance.setter
    def variance(self, variance: gpflow.Parameter) -> None:
        self._top.level.noise_variance = variance

    # A module searches its attributes for these, and so would miss a property.
    parameters = _with_variance("parameters")
    trainable_parameters = _with_variance("trainable_parameters")
    variables = _with_variance("variables")
    trainable_variables = _with_variance("trainable_variables")
    non_trainable_variables = _with_variance("non_trainable_variables")
    submodules = _with_variance("submodules")
