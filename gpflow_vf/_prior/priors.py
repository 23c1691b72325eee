"""Default priors and hyperpriors. They are relative to the size of the data, and wide."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from . import roles
from .distributions import LogScalePrior, PeakAndTails
from .level import Level

tfd = tfp.distributions

ROLES = ("lengthscales", "variance", "noise", "rho", "mean")

# Standard deviations of logarithms.
COMMON_LENGTHSCALE_SPREAD = 1.5
LENGTHSCALE_SPREAD = 0.5  # around the common one
VARIANCE_SPREAD = 5.0
PART_SPREAD = 3.0  # of a part that a form adds; without it there is the plain form
NOISE_SPREAD = 8.0
OTHER_SPREAD = 2.0
# Shares of the variance of the level's outputs.
TYPICAL_DIFFERENCE = 0.3
TYPICAL_NOISE = 1e-4
# Standard deviations of rho and of a mean, in standardised units.
LINEAR_SPREAD = 2.0
# Levels whose outputs spread alike within this factor are taken to be in the same units.
SAME_UNITS = 4.0
RHO_PEAK_WIDTH = 0.3

_DEFAULT = "default_"


@dataclass(frozen=True)
class Sizes:
    """How large a level's data are, in scaled units.

    Attributes:
        spans: range of each input of the kernel.
        middle: of the range of each input.
        centre: mean [P] of the outputs.
        variance: of the outputs, averaged over columns.
        ratio: spread of the outputs over that of the level below, in the user's units.
        categories: of each input that has any, their numbers. Its span is 1 and its middle 0.
    """

    spans: np.ndarray
    middle: np.ndarray
    centre: np.ndarray
    variance: float
    ratio: float
    categories: dict[int, tuple[float, ...]]

    @property
    def typical_rho(self) -> float:
        """The rho of two levels that estimate the same quantity."""
        return 1.0 if 1 / SAME_UNITS < self.ratio < SAME_UNITS else self.ratio


def _tensor(value: Any) -> tf.Tensor:
    return tf.constant(value, tf.float64)


def _log_scale(centre: Any, spread: float, factor: Any = 1.0) -> LogScalePrior:
    factor = factor if isinstance(factor, gpflow.Parameter) else _tensor(factor)
    return LogScalePrior(_tensor(centre), factor, _tensor(spread), _DEFAULT + "LogScalePrior")


def _linear(centre: Any, spread: Any) -> tfp.distributions.Normal:
    return tfd.Normal(_tensor(centre), _tensor(spread), name=_DEFAULT + "Normal")


def rho_prior(sizes: Sizes) -> PeakAndTails:
    """Return the default prior of a rho that is one number."""
    rho = sizes.typical_rho
    shape = map(_tensor, (rho, RHO_PEAK_WIDTH * rho, LINEAR_SPREAD * sizes.ratio))
    return PeakAndTails(*shape, name=_DEFAULT + "PeakAndTails")  # type: ignore[misc]


def in_float64(prior: Any) -> Any:
    """Rebuild a TFP distribution in float64: one made from Python floats is float32."""
    if not isinstance(prior, tfd.Distribution):
        raise TypeError(f"A prior must be a TensorFlow Probability distribution; got {prior!r}.")
    if prior.dtype == tf.float64:
        return prior

    def widened(value: Any) -> Any:
        if isinstance(value, tfd.Distribution) and value.dtype.is_floating:
            return in_float64(value)
        numeric = isinstance(value, int | float | list | np.ndarray | np.generic | tf.Tensor)
        return (
            _tensor(np.asarray(value, float)) if numeric and not isinstance(value, bool) else value
        )

    return type(prior)(**{name: widened(value) for name, value in prior.parameters.items()})


def checked(priors: Any) -> Mapping[str, Any] | None:
    """Return the replacements that the `priors` argument asks for, or None for no priors."""
    if priors is None or priors is False:
        return None
    if priors is True or (isinstance(priors, str) and priors == "default"):
        return {}
    if not isinstance(priors, Mapping) or not set(priors) <= set(ROLES):
        raise ValueError(
            "priors must be 'default', None for maximum likelihood, or a dict from some of "
            f"{ROLES} to TFP distributions or None; got {priors!r}."
        )
    return {role: None if prior is None else in_float64(prior) for role, prior in priors.items()}


def is_default(parameter: gpflow.Parameter) -> bool:
    """Say whether a parameter has a prior that the package chose."""
    return parameter.prior is not None and parameter.prior.name.startswith(_DEFAULT)


def attach(level: Level, sizes: Sizes, replacements: Mapping[str, Any] | None) -> None:
    """Give a prior to each parameter of a level that the user has not given one."""
    bare = set()
    for parameter in roles.parameters(level):
        # A kernel that served another model still has that model's defaults.
        if parameter.prior is None or is_default(parameter):
            parameter.prior = None
            bare.add(id(parameter))
        else:
            parameter.prior = in_float64(parameter.prior)
    if replacements is None:
        return

    def give(parameter: gpflow.Parameter, role: str, default: Any) -> None:
        if id(parameter) in bare:
            bare.remove(id(parameter))
            parameter.prior = replacements.get(role, default)

    for parameter, typical, _ in roles.lengthscales(level.kernel, sizes.spans):
        if not _is_positive(parameter):
            continue
        if typical.size > 1 and id(parameter) in bare and "lengthscales" not in replacements:
            hyperprior = _log_scale(1.0, COMMON_LENGTHSCALE_SPREAD)
            common = gpflow.Parameter(
                1.0, transform=tfp.bijectors.Exp(), prior=hyperprior, dtype=tf.float64
            )
            gpflow.set_trainable(common, parameter.trainable)
            level.common_lengthscales.append(common)
            give(parameter, "lengthscales", _log_scale(typical, LENGTHSCALE_SPREAD, common))
        spread = float(np.hypot(COMMON_LENGTHSCALE_SPREAD, LENGTHSCALE_SPREAD))
        give(parameter, "lengthscales", _log_scale(typical, spread))
    share = 1.0 if level.rho is None else TYPICAL_DIFFERENCE
    for parameter in roles.variances(level.kernel):
        give(parameter, "variance", _log_scale(share * sizes.variance, VARIANCE_SPREAD))
    give(level.noise_variance, "noise", _log_scale(TYPICAL_NOISE * sizes.variance, NOISE_SPREAD))
    if isinstance(level.rho, gpflow.Parameter):
        give(level.rho, "rho", rho_prior(sizes))
    for parameter in roles.parameters(level.rho):
        give(parameter, "rho", _linear(parameter.numpy(), LINEAR_SPREAD * max(sizes.ratio, 1.0)))
    size = np.sqrt(sizes.variance + np.mean(sizes.centre**2))
    for parameter in roles.parameters(level.mean_function):
        give(parameter, "mean", _linear(parameter.numpy(), LINEAR_SPREAD * size))
    for parameter in roles.parameters(level.kernel):
        start = parameter.numpy()
        wide = _linear(start, LINEAR_SPREAD * np.maximum(np.abs(start), 1.0))
        give(parameter, "", _log_scale(start, OTHER_SPREAD) if _is_positive(parameter) else wide)


def _is_positive(parameter: gpflow.Parameter) -> bool:
    return bool(np.all(parameter.transform.forward(_tensor(-30.0)) >= 0))
