"""Build each level's hyperparameters from a constructor's arguments."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from numpy.typing import ArrayLike

from .._data import checks
from .._data.dataset import Dataset
from .._data.scaling import ROWS_FOR_SIZES, bulk_range
from . import priors as default_priors
from . import roles
from .forms import DefaultKernel, Link
from .level import Level
from .likeness import Likeness
from .priors import Sizes

_START_NOISE = 1e-4  # as a share of the outputs' variance
_SMALLEST_NOISE = 1e-300  # stands in for zero, which has no logarithm
_STANDARD_DEVIATIONS_PER_SPAN = 4.0


Kernels: TypeAlias = Sequence[gpflow.kernels.Kernel | None] | gpflow.kernels.Kernel | None
Functions: TypeAlias = (
    Sequence[gpflow.functions.MeanFunction | None] | gpflow.functions.MeanFunction | None
)
_Factor: TypeAlias = float | gpflow.Parameter | gpflow.functions.MeanFunction | None
Rho: TypeAlias = Sequence[_Factor] | _Factor
Variances: TypeAlias = Sequence[ArrayLike | None] | ArrayLike | None
Links: TypeAlias = Sequence[str] | str
Priors: TypeAlias = Mapping[str, tfp.distributions.Distribution | None] | str | None


class LevelChoices(NamedTuple):
    """A constructor's arguments about the levels, not yet checked."""

    kernels: Kernels = None
    mean_functions: Functions = None
    rho: Rho = None
    noise_variances: Variances = None
    link: Links = "auto"
    priors: Priors = "default"


def data_sizes(dataset: Dataset, nonlinear: list[bool]) -> list[Sizes]:
    """Measure each level's data in scaled units."""
    samples = [level.evenly(ROWS_FOR_SIZES) for level in dataset.levels]
    columns = dataset.columns
    present = [columns.present(t) for t in range(len(samples))]
    ranges = [
        np.where(has, [rows.X.min(axis=0), rows.X.max(axis=0)], np.nan)
        for rows, has in zip(samples, present, strict=True)
    ]
    least, most = np.nanmin(ranges, axis=(0, 1)), np.nanmax(ranges, axis=(0, 1))
    spans, middle = most - least, (least + most) / 2
    spans[dataset.is_constant(least, most)] = 0.0
    categories = {d: found.numbers for d, found in columns.categories.items()}
    spans[list(categories)], middle[list(categories)] = spans[list(categories)] > 0, 0.0
    sizes: list[Sizes] = []
    for t, rows in enumerate(samples):
        low, high = bulk_range(rows.Y)
        Y: np.ma.MaskedArray = np.ma.masked_array(rows.Y, (low > rows.Y) | (high < rows.Y))
        variance = float(Y.var(axis=0).mean()) if np.ptp(rows.Y, axis=0).any() else 0.0
        if dataset.scaling.standardises:  # only rows added later can make it larger
            variance = max(variance, 1.0)
        elif variance == 0:
            variance = sizes[-1].variance if t else float(np.mean(rows.Y**2)) or 1.0
        below = sizes[-1].variance if t else variance
        ratio = float(np.sqrt(variance / below) / dataset.scaling.unit(t))
        extra = [_STANDARD_DEVIATIONS_PER_SPAN * np.sqrt(below)] * nonlinear[t]
        centre = np.asarray(Y.mean(axis=0))
        sizes.append(
            Sizes(np.r_[spans * present[t], extra], middle, centre, variance, ratio, categories)
        )
    return sizes


def _default_kernel(
    sizes: Sizes, nonlinear: bool, likeness: Likeness | None
) -> gpflow.kernels.Kernel:
    def squared_exponential(spans: np.ndarray) -> gpflow.kernels.Kernel:
        if likeness is not None:
            middle = np.r_[sizes.middle, 0.0][: len(spans)]
            return DefaultKernel(sizes.variance, middle, spans, likeness)
        active = slice(0, len(spans))
        return gpflow.kernels.SquaredExponential(
            sizes.variance, roles.typical_lengthscales(spans), active_dims=active
        )

    if nonlinear:  # Perdikaris et al. (2017): k(x) k(lower value) + k(x)
        return squared_exponential(sizes.spans) + squared_exponential(sizes.spans[:-1])
    return DefaultKernel(sizes.variance, sizes.middle, sizes.spans, likeness)


def _number(value: Any, what: str) -> float:
    array = checks.numbers(value, what)
    if array.size != 1 or not np.isfinite(array).all():
        raise ValueError(f"{what} must be one finite number; got {value!r}.")
    return array.item()


def _parameter(value: Any, start: float, **options: Any) -> gpflow.Parameter:
    """Return a parameter at `start`, with the prior and flag of `value` if it has any."""
    if isinstance(value, gpflow.Parameter):
        options.update(prior=value.prior, trainable=value.trainable)
    return gpflow.Parameter(start, dtype=tf.float64, **options)


def _rho(value: Any, sizes: Sizes, t: int) -> Any:
    if isinstance(value, gpflow.functions.Function):
        return value
    start = sizes.typical_rho if value is None else _number(value, f"rho of level {t}")
    return (
        value if isinstance(value, gpflow.Parameter) else gpflow.Parameter(start, dtype=tf.float64)
    )


def _noise(value: Any, dataset: Dataset, sizes: Sizes, t: int) -> gpflow.Parameter:
    start = _START_NOISE * sizes.variance
    if value is not None:
        start = _number(value, f"noise_variances[{t}]") / np.mean(dataset.scaling.scale[t] ** 2)
    if start < 0:
        raise ValueError(
            f"noise_variances[{t}] is a variance, so it cannot be negative; got {value!r}."
        )
    # Not GPflow's positive(): its floor and softplus cannot reach a deterministic solver's nugget.
    return _parameter(value, max(start, _SMALLEST_NOISE), transform=tfp.bijectors.Exp())


def _check_part(part: Any, kind: Any, what: str, X: tf.Tensor, widths: set[int]) -> None:
    """Try a kernel or function on a few rows, so that a misfit is reported where it was passed."""
    is_kernel = kind is gpflow.kernels.Kernel
    if not isinstance(part, kind) or isinstance(part, gpflow.kernels.MultioutputKernel):
        remedy = " For hyperparameters per output, use per_output." if is_kernel else ""
        raise TypeError(
            f"{what} must be a single gpflow {kind.__name__} object; got {part!r}.{remedy}"
        )
    try:
        found = roles.lengthscales(part, np.ones(X.shape[1])) if is_kernel else []
    except IndexError:
        raise ValueError(
            f"{what} has active_dims beyond its {X.shape[1]} inputs. The level is not an input."
        ) from None
    for parameter, _, active in found:
        if parameter.shape.num_elements() not in (1, len(active)):
            raise ValueError(
                f"{what} has {parameter.shape.num_elements()} lengthscales for {len(active)} "
                "inputs. The level is not an input; a nonlinear link adds the lower value as one."
            )
    try:
        shape = tuple(part(X).shape)
    except (tf.errors.InvalidArgumentError, ValueError, TypeError) as error:
        raise ValueError(
            f"{what} fails on float64 inputs with {X.shape[1]} columns. Check its dimensions and "
            f"its type. It said: {error}"
        ) from error
    if len(shape) != 2 or shape[1] not in widths:
        raise ValueError(
            f"{what} must return {sorted(widths)} columns, but returns the shape {shape}."
        )


def _untied(parts: list[Any]) -> list[Any]:
    """Copy an object that is listed again, as in `[kernel] * 2`: each level needs its own."""
    return [
        gpflow.utilities.deepcopy(part)
        if isinstance(part, tf.Module) and any(part is p for p in parts[:i])
        else part
        for i, part in enumerate(parts)
    ]


def build_levels(dataset: Dataset, choices: LevelChoices) -> list[Level]:
    """Check the arguments and return the levels, with their priors."""
    kernels, mean_functions, rho, noise_variances, link, priors = choices
    count, inputs, outputs = (
        len(dataset.levels),
        dataset.columns.input_dim,
        dataset.columns.output_dim,
    )
    links = (
        [link] * (count - 1)
        if isinstance(link, str)
        else checks.one_each("link", link, count - 1, "link")
    )
    links = ["linear", *(checks.choice("link", k, ("auto", "linear", "nonlinear")) for k in links)]
    nonlinear = [k == "nonlinear" for k in links]
    if any(nonlinear) and outputs > 1:
        raise ValueError("A nonlinear link takes one output column. For several, use per_output.")
    kernels = _untied(checks.one_each("kernels", kernels, count, "level"))
    means = _untied(checks.one_each("mean_functions", mean_functions, count, "level"))
    lone = isinstance(rho, gpflow.Parameter)
    rhos = [
        None,
        *_untied(checks.one_each("rho", [rho] if lone else rho, count - 1, "link between levels")),
    ]
    noises = checks.one_each("noise_variances", noise_variances, count, "level")
    replacements = default_priors.checked(priors)

    levels = []
    all_sizes = data_sizes(dataset, nonlinear)
    for t, sizes in enumerate(all_sizes):
        likeness = Likeness(sizes.categories) if sizes.categories else None
        kernel = (
            _default_kernel(sizes, nonlinear[t], likeness) if kernels[t] is None else kernels[t]
        )
        mean = gpflow.functions.Constant(np.zeros(outputs)) if means[t] is None else means[t]
        probe = tf.ones([3, len(sizes.spans)], tf.float64)
        _check_part(kernel, gpflow.kernels.Kernel, f"The kernel of level {t}", probe, {3})
        function = gpflow.functions.Function
        _check_part(
            mean, function, f"The mean function of level {t}", probe[:, :inputs], {1, outputs}
        )
        if isinstance(rhos[t], function):
            _check_part(rhos[t], function, f"rho of level {t}", probe[:, :inputs], {1})
        unit = dataset.scaling.unit(t)
        noise = _noise(noises[t], dataset, sizes, t)
        # The quadrature over link="nonlinear" does not reach through a link that `fit` adds.
        open_link = links[t] == "auto" and rhos[t] is None and not any(nonlinear)
        searched = ("kernel",) * (kernels[t] is None) + ("link",) * open_link
        below, term = all_sizes[t - 1], None
        if open_link and outputs == 1:
            term = Link(inputs, below.centre[0], np.sqrt(below.variance), likeness)
        factor = _rho(rhos[t], sizes, t) if t else None
        level = Level(kernel, mean, noise, factor, unit, nonlinear[t], term, searched)
        default_priors.attach(level, sizes, replacements)
        levels.append(level)
    return levels
