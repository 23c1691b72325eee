"""Where the scaling of the inputs would change what the user's kernels and functions mean.

Columns of whole-number codes are left unscaled. Other values that live on an input's axis, such as
a period, are read in scaled units, with a warning if they make sense only in the user's.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import functions, kernels
from gpflow.kernels.categorical import Categorical

from .._data import checks
from .._data.dataset import Dataset
from .._data.tables import Checked
from .construction import LevelChoices
from .forms import DefaultKernel
from .level import Level

# What is plausible on inputs from 0 to 1. Lengths are compared by their logarithms.
_PLACES = (0.0, 1.0)
_PERIODS = (0.01, 2.0)
_LENGTHSCALES = (0.01, 100.0)

Reader = tuple[Any, np.ndarray]  # a kernel or function, and the input columns that it reads


def _readers(part: Any, columns: np.ndarray) -> Iterator[Reader]:
    """Yield the kernels and functions in `part`, which is given those columns."""
    if not isinstance(part, kernels.Kernel | functions.Function):
        return
    if isinstance(part, kernels.Kernel) and not isinstance(part, kernels.Sum | kernels.Product):
        try:
            columns = columns[part.active_dims]
        except IndexError:  # `build_levels` reports this
            return
    yield part, columns
    if isinstance(part, kernels.Periodic | kernels.HierarchicalEmbeddingKernel):
        return  # their inner kernel sees an embedding, not the inputs
    if isinstance(part, functions.SwitchedFunction):
        columns = columns[:-1]
    inner = (item for value in vars(part).values() for item in _items(value))
    # TensorFlow's bookkeeping lists each attribute again.
    for item in {id(item): item for item in inner}.values():
        yield from _readers(item, columns)


def _items(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    listed = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return list(value) if listed else [value]


def _level_readers(kernel: Any, mean: Any, rho: Any, inputs: int, nonlinear: bool) -> list[Reader]:
    """Above a nonlinear link, the kernel's column number `inputs` is the level below."""
    widths = ((kernel, inputs + nonlinear), (mean, inputs), (rho, inputs))
    return [reader for part, width in widths for reader in _readers(part, np.arange(width))]


def _codes(part: Any, columns: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the columns that `part` reads as codes 0, 1, 2, ..., and how many codes it knows."""
    if isinstance(part, kernels.Coregion):
        return columns, part.output_dim
    if isinstance(part, Categorical):
        return columns[-1:], len(part.Z)
    if isinstance(part, functions.SwitchedFunction):
        return columns[-1:], len(part.functions)
    if isinstance(part, kernels.HierarchicalEmbeddingKernel):
        return columns[list(part.indicator_dims)], np.inf
    return columns[:0], 0


def code_columns(tables: Checked, choices: LevelChoices) -> list[int]:
    """Return the input columns that a kernel, mean function or rho of any level reads as codes."""
    count, inputs = len(tables.tables), tables.columns.input_dim

    def per_level(values: Any, first: int = 0) -> list[Any]:
        """Pad or cut: `build_levels` reports a wrong number of entries."""
        return ([None] * first + _items(values) + [None] * count)[:count]

    links = [choices.link] * count if isinstance(choices.link, str) else choices.link
    levels = zip(
        per_level(choices.kernels),
        per_level(choices.mean_functions),
        per_level(choices.rho, 1),
        per_level(links, 1),
        strict=True,
    )
    found = {
        int(column)
        for kernel, mean, rho, link in levels
        for reader in _level_readers(kernel, mean, rho, inputs, link == "nonlinear")
        for column in _codes(*reader)[0]
    }
    return sorted(found - {inputs})


def _all_readers(levels: Sequence[Level], inputs: int) -> Iterator[tuple[int, Any, np.ndarray]]:
    for t, level in enumerate(levels):
        parts = level.kernel, level.mean_function, level.rho
        for part, columns in _level_readers(*parts, inputs, level.nonlinear):
            yield t, part, columns


def check_codes(levels: Sequence[Level], dataset: Dataset) -> None:
    """Make sure that whatever reads codes gets codes that it knows."""
    scaling, inputs = dataset.scaling, dataset.columns.input_dim
    for t, part, columns in _all_readers(levels, inputs):
        columns, count = _codes(part, columns)
        if isinstance(part, kernels.Coregion) and len(columns) > 1:
            continue  # a class of the user's picks one of them, and there is no telling which
        for d in columns[columns < inputs]:
            reads = f"The {type(part).__name__} of level {t} reads input {d} as codes 0, 1, 2, ..."
            if scaling.origin[d] != 0 or scaling.gain[d] != 1 or d in scaling.logs.chosen[0]:
                raise ValueError(
                    f"{reads}, but the model was built without it and scales that input. Pass it "
                    "to the constructor."
                )
            chunks = (v.table[rows] for v in dataset.levels[t:] for rows in checks.slices(len(v)))
            values = np.unique(np.hstack([np.unique(chunk.X[:, d]) for chunk in chunks]))
            values = values[~np.isnan(values)]  # of a level that lacks the input
            if values[0] < 0 or values[-1] >= count:
                raise ValueError(
                    f"{reads} below {count}, but its values run from {values[0]:g} to "
                    f"{values[-1]:g}. Number the categories from 0."
                )
            if (values % 1).any():
                checks.warn(
                    f"{reads}, but it holds {values[values % 1 > 0][0]:g}, so different values "
                    "will count as one. Give whole numbers, or check active_dims."
                )


def warn_of_ordered_categories(levels: Sequence[Level], dataset: Dataset) -> None:
    """Warn if a kernel of the user's takes the numbers of categories for quantities."""
    columns = dataset.columns
    for t, part, read in _all_readers(levels, columns.input_dim):
        whole = isinstance(part, kernels.Combination | kernels.Static | DefaultKernel)
        if isinstance(part, kernels.Kernel) and not whole and not len(_codes(part, read)[0]):
            for d in sorted(set(read) & set(columns.categories)):
                return checks.warn(
                    f"The {type(part).__name__} kernel of level {t} reads the categories of input "
                    f"{columns.name(d)} as ordered numbers. Leave the kernel to fit, or give that "
                    "input to a Coregion kernel by active_dims."
                )


def _axis_values(part: Any, columns: np.ndarray) -> Iterator[tuple[str, Any, np.ndarray, Any]]:
    """Yield the values of `part` that lie on input axes: name, value, columns, plausible range."""
    if isinstance(part, kernels.Periodic):
        yield "period", part.period, columns, _PERIODS
    elif isinstance(part, kernels.ChangePoints):
        yield "location", part.locations, columns, _PLACES
    elif isinstance(part, kernels.Cosine):
        yield "lengthscale", tf.abs(part.lengthscales), columns, _PERIODS
    elif isinstance(part, kernels.Stationary):
        if not getattr(part.lengthscales, "trainable", False):  # otherwise it is only a start
            yield "fixed lengthscale", part.lengthscales, columns, _LENGTHSCALES
    elif isinstance(part, kernels.HierarchicalEmbeddingKernel):
        for node in part.hierarchy:
            bounds = np.transpose(node.feature_bounds)
            yield "feature bound", bounds, columns[list(node.feature_dims)], _PLACES


def _excess(value: float, plausible: tuple[float, float]) -> float:
    """Return how far a place, or the logarithm of a length, is outside the plausible range."""
    x, low, high = (value, *plausible) if plausible is _PLACES else np.log([value, *plausible])
    return max(low - x, x - high, 0.0)


def warn_of_user_units(levels: Sequence[Level], dataset: Dataset) -> None:
    """Warn of each value that is implausible as it stands, and much less so once it is scaled."""
    scaling, inputs = dataset.scaling, dataset.columns.input_dim
    for t, part, read in _all_readers(levels, inputs):
        for name, values, columns, plausible in _axis_values(part, read):
            values = np.asarray(values)
            if len(columns) > 1 and values.shape[-1:] not in ((), (1,), columns.shape):
                continue  # a class of the user's hands on other columns than it was given
            for value, d in np.broadcast(values, columns):
                if d in (inputs, *scaling.logs.chosen[0]) or (
                    value <= 0 and plausible is not _PLACES
                ):
                    continue
                scaled = (value - scaling.origin[d] * (plausible is _PLACES)) * scaling.gain[d]
                if _excess(scaled, plausible) < _excess(value, plausible) / 2:
                    checks.warn(
                        f"The {type(part).__name__} kernel of level {t} has the {name} {value:g}, "
                        f"which looks meant in your units, but kernels see input {d} scaled to "
                        f"run from 0 to 1. There it would be {scaled:.6g}. Give scaled values, or "
                        "pass normalize=False."
                    )
                    break
