"""Input columns that hold categories: how they are told from numbers, read and written back."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .checks import warn
from .wording import listed

MOST_CATEGORIES = 200
_FEWEST_NAMES = 20  # so many words that never repeat name the runs
_LISTED = 30
# A number, perhaps with a decimal comma, a Fortran exponent or a unit after a space.
_NUMERAL = re.compile(r"[-+]?[\d.,]*\d\.?([eEdD][-+]?\d+)?( \S+)?")


def label(cell: Any) -> str:
    """Return the name of a cell's category; that of an empty cell is ""."""
    if isinstance(cell, bytes | str):
        text = (cell.decode() if isinstance(cell, bytes) else cell).strip()
        return text.removesuffix(".0") if _NUMERAL.fullmatch(text) else text
    if np.ndim(cell) == 0 and pd.isna(cell):
        return ""
    if isinstance(cell, float | np.floating):  # seven digits, so that float32 names it alike
        return str(int(cell)) if float(cell).is_integer() else f"{cell:.7g}"
    return str(cell)


def _labelled(cells: Any) -> tuple[np.ndarray, list[str]]:
    """Return each cell's place [N] in a list of labels."""
    places, found = pd.factorize(np.asarray(cells), use_na_sentinel=False)
    return places, list(map(label, found))


def _counts(columns: Sequence[Any]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for places, labels in map(_labelled, columns):
        for name, count in zip(labels, np.bincount(places), strict=True):
            counts[name] += count
    return counts


def _as_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def holds_words(columns: Sequence[pd.Series]) -> bool:
    """Say whether one column, given at each level, is of categories by its type or its cells."""
    if any(isinstance(cells.dtype, pd.CategoricalDtype) for cells in columns):
        return True
    if not any(cells.dtype.kind in "OUS" for cells in columns):
        return False
    if not any(isinstance(cell, bytes | str) for cells in columns for cell in cells):
        return False
    counts = _counts(columns)
    numerals = [n for text, n in counts.items() if _NUMERAL.fullmatch(text)]
    words = [n for text, n in counts.items() if text and not _NUMERAL.fullmatch(text)]
    return sum(words) > sum(numerals) and len(words) >= len(numerals)


@dataclass(frozen=True)
class Categories:
    """The categories of one column.

    Attributes:
        labels: their names.
        numbers: what stands for each in an array of numbers: a code itself, or a word's place.
        words: whether any is no number.
        unseen: codes that no row has, but that the numbering of the others implies.
    """

    labels: tuple[str, ...]
    numbers: tuple[float, ...]
    words: bool
    unseen: tuple[float, ...] = ()

    @staticmethod
    def of(columns: Sequence[pd.Series], what: str, marked: bool) -> "Categories":
        """Collect them from one column of each level that has it."""
        labels = sorted(_counts(columns))
        filled = [text for text in labels if text]
        codes = np.array([_as_number(text) for text in filled])
        words = not (len(codes) and np.isfinite(codes).all() and len(set(codes)) == len(codes))
        once_each = words and not marked and len(labels) >= max(_FEWEST_NAMES, *map(len, columns))
        if once_each or len(labels) > MOST_CATEGORIES:
            remedy = "list it in `categorical`" if once_each else "merge the rare categories"
            raise ValueError(
                f"{what} has {len(labels)} different values, such as {filled[0]!r}: too many to "
                f"be categories. Drop it if it names the runs, convert it to numbers, or {remedy}."
            )
        if words:
            return Categories(tuple(labels), tuple(map(float, range(len(labels)))), True)
        named, unseen = dict(zip(codes.tolist(), filled, strict=True)), []
        if not (codes % 1).any() and codes.min() in (0, 1) and np.ptp(codes) < 1.5 * len(codes):
            unseen = np.setdiff1d(np.arange(codes.min(), codes.max()), codes).tolist()
        named |= {code: label(code) for code in unseen}
        if "" in labels:
            named[codes.max().item() + 0.5] = ""  # which is no one's code
        numbers = tuple(sorted(named))
        return Categories(tuple(named[n] for n in numbers), numbers, False, tuple(unseen))

    @property
    def values(self) -> tuple[Any, ...]:
        """Each category as a user writes it."""
        if self.words:
            return self.labels
        pairs = zip(self.labels, self.numbers, strict=True)
        return tuple(number if text else np.nan for text, number in pairs)

    @property
    def listing(self) -> str:
        """The labels, for a message."""
        shown = (repr(text) if self.words or not text else text for text in self.labels)
        return listed(shown, _LISTED)

    def read(self, cells: Any, what: str, as_numbers: bool) -> np.ndarray:
        """Return the numbers [N] of cells, which `as_numbers` may be those already."""
        known = dict(zip(self.labels, self.numbers, strict=True))
        if as_numbers:
            known |= {label(number): number for number in self.numbers}
        places, labels = _labelled(cells)
        numbers = np.array([known.get(text, np.nan) for text in labels])[places]
        if np.isnan(numbers).any():
            row = np.isnan(numbers).argmax()
            raise ValueError(
                f"{what} has {labels[places[row]]!r} at row {row}, counting from 0, but the known "
                f"categories are {self.listing}. For a new one, build a model with rows of it."
            )
        if len(new := np.intersect1d(numbers, self.unseen)):
            warn(
                f"{what} has the code {label(new[0])}, which the model was built without. It "
                "counts as a category of its own."
            )
        return numbers

    def written(self, numbers: np.ndarray) -> np.ndarray:
        """Undo `read`. What is no category's number becomes NaN."""
        known = dict(zip(self.numbers, self.values, strict=True))
        return np.array([known.get(number, np.nan) for number in numbers.tolist()], object)
