"""The rows that a model does not use, and why."""

import numpy as np

from .._data.wording import listed
from .subject import Subject

_MOST_ROWS, _MOST_OUTPUTS = 12, 4


def omissions(subject: Subject, most: int) -> list[tuple[str, str]]:
    """Return where and why, for each discounted row and for each level's failed runs."""
    lines = []
    for t, ((_, Y), wrong) in enumerate(zip(subject.levels, subject.discounted, strict=True)):
        rows = np.flatnonzero(wrong.any(axis=1))
        for row in rows[:most]:
            values = [f"{subject.outputs[p]} = {Y[row, p]:.6g}" for p in np.flatnonzero(wrong[row])]
            why = "discounted, as far from what the other runs predict: "
            why += listed(values, _MOST_OUTPUTS)
            lines.append((subject.origins.row(t, row), why))
        if len(rows) > most:
            lines.append((subject.origins.rows(t, rows[most:], _MOST_ROWS), "discounted likewise"))
        gaps = np.isnan(Y)
        if len(rows := np.flatnonzero(gaps.any(axis=1))):
            names = [subject.outputs[p] for p in np.flatnonzero(gaps.any(axis=0))]
            which = "" if gaps[rows].all() else f" for {listed(names, _MOST_OUTPUTS, ' or ')}"
            lines.append((subject.origins.rows(t, rows, most), f"failed, with no result{which}"))
    return lines
