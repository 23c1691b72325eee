"""What a model's columns are, and the way between a user's inputs and an array of numbers."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from .._numerics.runtime import require_threads
from . import checks
from .categories import Categories, holds_words
from .checks import Names

# Some columns, by name or index.
Selection = Sequence[int | str] | int | str | None


@dataclass(frozen=True)
class Columns:
    """How many inputs and outputs there are, and their names if frames gave any.

    Attributes:
        categories: of each input that has any.
        partial: for each level that lacks inputs, those that it has, in its own order.
    """

    input_dim: int
    output_dim: int
    input_names: Names = None
    output_names: Names = None
    categories: dict[int, Categories] = field(default_factory=dict)
    partial: dict[int, tuple[int, ...]] = field(default_factory=dict)

    @staticmethod
    def of(data: Sequence[tuple[Any, Any]], categorical: Selection) -> "Columns":
        """Find them in one (X, Y) pair per level."""
        frames = [checks.column_names(X) for X, _ in data]
        inputs = max(filter(None, frames), key=len, default=None)
        every = inputs or tuple(map(str, range(_width(data[0][0], "X of level 0"))))
        own = [names or _series_name(X, every) for names, (X, _) in zip(frames, data, strict=True)]
        for t, (lower, upper) in enumerate(itertools.pairwise(own)):
            if extra := [name for name in lower if name not in upper]:
                checks.require_distinct(upper, f"X of level {t + 1}")
                raise ValueError(
                    f"X of level {t + 1} has the columns {list(upper)}, but the model has "
                    f"{list(lower)} at level {t}. A level needs every input of those below it: "
                    f"check the spelling of {extra}, or drop that."
                )
        partial = {t: tuple(map(every.index, n)) for t, n in enumerate(own) if len(n) < len(every)}

        outputs = next(filter(None, (checks.column_names(Y) for _, Y in data)), None)
        count = _width(data[0][1], "Y of level 0")
        outputs = outputs if count > 1 else _lone_name(data[-1][1])
        columns = Columns(len(every), count, inputs, outputs, {}, partial)
        marked, categories = selected("categorical", categorical, len(every), inputs) or (), {}
        cells = [_frame(X, names) for (X, _), names in zip(data, own, strict=True)]
        for d, name in enumerate(every):
            found = [frame[name] for frame in cells if frame is not None and name in frame]
            if found and (d in marked or holds_words(found)):
                categories[d] = Categories.of(found, f"Input {columns.name(d)}", d in marked)
        return replace(columns, categories=categories)

    @property
    def matched_outputs(self) -> Names:
        """The names that a frame of outputs must have. A lone one is often that of its solver."""
        return self.output_names if self.output_dim > 1 else None

    def name(self, d: int) -> str:
        """Return what a message calls input d."""
        return repr(self.input_names[d]) if self.input_names else str(d)

    def output_name(self, p: int) -> str:
        """Return what a message calls output p."""
        return repr(self.output_names[p]) if self.output_names else str(p)

    def only(self, outputs: Sequence[int]) -> "Columns":
        """Keep some outputs."""
        names = self.output_names and tuple(self.output_names[p] for p in outputs)
        return replace(self, output_dim=len(outputs), output_names=names)

    def with_inputs(self, inputs: Sequence[int]) -> "Columns":
        """Keep some inputs, in that order, as the columns of a single level."""
        names = self.input_names and tuple(self.input_names[d] for d in inputs)
        categories = {i: self.categories[d] for i, d in enumerate(inputs) if d in self.categories}
        return Columns(len(inputs), self.output_dim, names, self.output_names, categories)

    def present(self, level: int) -> np.ndarray:
        """Return the mask [D] of the inputs that a level has."""
        every = np.arange(self.input_dim)
        return np.isin(every, self.partial.get(level, every))

    def table(self, values: Any, what: str, level: int | None = None) -> np.ndarray:
        """Return checked inputs [N, D] as numbers, with NaN in the columns that `level` lacks."""
        if level not in self.partial:
            numbers = self._numbers(values, what)
            return checks.table(numbers, what, self.input_dim, self.input_names)
        assert self.input_names is not None  # only frames can leave inputs out
        own = self.partial[level]
        if set(checks.column_names(values) or ()) == set(self.input_names):
            values = values.rename(columns=str)[[self.input_names[d] for d in own]]
        elif not hasattr(values, "columns") and np.shape(values)[1:] == (self.input_dim,):
            values = checks.cells(values)[:, own]
        some = self.with_inputs(own).table(values, what)
        X = np.full((len(some), self.input_dim), np.nan)
        X[:, own] = some
        return X

    def tensor(self, values: Any, what: str) -> tf.Tensor:
        """Return checked inputs [..., N, D] as a tensor of numbers; gradients pass through."""
        if not tf.is_tensor(values) or values.dtype == tf.string:
            return as_rows(self._numbers(values, what), what, self.input_dim, self.input_names)
        X = as_rows(values, what, self.input_dim, self.input_names)
        for d, categories in self.categories.items():
            where = f"Input {self.name(d)} of {what}"
            if tf.executing_eagerly():
                numbers = categories.read(np.ravel(X[..., d]), where, True)
                X = tf.where(np.arange(self.input_dim) == d, numbers.reshape(*X.shape[:-1], 1), X)
            else:
                known = tf.reduce_any(X[..., d, None] == np.array(categories.numbers), axis=-1)
                message = f"{where} is not the number of one of {categories.listing}."
                tf.debugging.Assert(tf.reduce_all(known), [message])
        return X

    def written(self, X: np.ndarray, level: int | None = None) -> np.ndarray:
        """Return inputs [N, D] as a user writes them; with a `level`, only its own columns."""
        X = X.astype(object) if any(c.words for c in self.categories.values()) else X.copy()
        for d, categories in self.categories.items():
            X[:, d] = categories.written(X[:, d])
        return X[:, self.partial[level]] if level in self.partial else X

    def _numbers(self, values: Any, what: str) -> Any:
        """Put numbers in the place of categories, and leave all other faults to `checks`."""
        if not self.categories:
            return values
        values = checks.in_order(values, what, self.input_names)
        try:
            cells = checks.cells(values)
        except ValueError:
            return values
        cells = cells[:, None] if cells.ndim == 1 and self.input_dim == 1 else cells
        if cells.ndim < 2 or cells.shape[-1] != self.input_dim:
            return np.zeros(cells.shape)  # so that the error is of the shape, and not of a word
        labelled = hasattr(values, "iloc")
        as_numbers = cells.dtype != object and not labelled
        cells = cells.astype(float if as_numbers else object)
        for d, categories in self.categories.items():
            where = f"Input {self.name(d)} of {what}"
            numbers = categories.read(cells[..., d].ravel(), where, as_numbers)
            cells[..., d] = numbers.reshape(cells.shape[:-1])
        return np.where(pd.isna(cells), np.nan, cells)


def selected(what: str, chosen: Selection, count: int, names: Names) -> tuple[int, ...] | None:
    """Return the sorted indices of the columns that an argument names; None stays."""
    if chosen is None:
        return None
    listed = list(chosen) if np.iterable(chosen) and not isinstance(chosen, str) else [chosen]
    return tuple(sorted({checks.index(f"Each of {what}", item, count, names) for item in listed}))


def _series_name(values: Any, every: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names of inputs that are no frame: a series may be one of them."""
    named = isinstance(values, pd.Series) and isinstance(values.name, str) and values.name in every
    return (values.name,) if named else every


def _lone_name(Y: Any) -> Names:
    """Return the name of a series, or that of a frame's one column unless it is pandas' own."""
    name = None if tf.is_tensor(Y) else getattr(Y, "name", None)
    names = checks.column_names(Y) or ((str(name),) if name else None)
    return None if names == ("0",) else names


def _width(values: Any, what: str) -> int:
    with contextlib.suppress(ValueError):
        shape = np.shape(values)
        if len(shape) == 1 or (len(shape) == 2 and shape[1]):
            return shape[1] if len(shape) == 2 else 1
    return checks.table(values, what).shape[1]  # which says what is wrong


def _frame(values: Any, names: tuple[str, ...]) -> dict[str, pd.Series] | None:
    """Return a table's columns by name, without a copy; None if it is malformed."""
    try:
        frame = pd.DataFrame(
            values if hasattr(values, "iloc") else checks.cells(values), copy=False
        )
    except ValueError:
        return None
    cells = [column for _, column in frame.items()]
    return dict(zip(names, cells, strict=True)) if len(cells) == len(set(names)) else None


def as_rows(values: Any, what: str, width: int, names: Names, finite: bool = True) -> tf.Tensor:
    """Return a float64 tensor [..., N, width], through which gradients pass."""
    require_threads()
    if tf.is_tensor(values):
        tensor = tf.cast(tf.convert_to_tensor(values), tf.float64)
    else:
        tensor = tf.constant(np.asarray(checks.numbers(values, what, names), np.float64))
    shape = tensor.shape
    if shape.rank is None:
        return tf.reshape(tensor, [-1, width])
    if shape.rank == 1 and width == 1:
        tensor = tensor[:, None]
    elif shape.rank < 2 or shape[-1] not in (width, None):
        raise ValueError(
            f"{what} has the shape {tuple(shape)}, but needs [..., rows, {width}]. "
            f"A single point is [1, {width}]; a level is chosen by `fidelity`, not by a column."
        )
    if finite and tf.executing_eagerly():
        checks.require_finite(np.asarray(tensor).reshape(-1, width), what, names)
    return tf.ensure_shape(tensor, [*tensor.shape[:-1], width]) if shape[-1] is None else tensor
