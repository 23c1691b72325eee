"""Decide which columns are inputs and outputs, and convert each level's."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ..messages import InputError, listed, quoted
from . import cells, labels, spelling
from .levels import Cells, column_named

_OTHER_WAYS = " If the column holds no amounts, give --categorical or --ignore."

# Beside y or Y_lift, a column such as Young's modulus is an input.
_Y = re.compile(r"y|Y(?![^\W\d_])")


@dataclass(frozen=True)
class Roles:
    """The columns that the user named, by the flag that named them."""

    output: Sequence[str] = ()
    ignore: Sequence[str] = ()
    keep: Sequence[str] = ()
    categorical: Sequence[str] = ()
    log_input: Sequence[str] = ()
    log_output: Sequence[str] = ()


@dataclass(frozen=True)
class Runs:
    """What a model is built from. Names are spelt as at the top level.

    Attributes:
        data: frames (X, Y) per level, indexed by the rows' numbers in their tables.
        labels: what to call each level.
        places: the file and sheet of each level.
        roles: the user's, with the names as they are in the frames.
    """

    data: list[tuple[pd.DataFrame, pd.DataFrame]]
    labels: list[str]
    places: list[str]
    inputs: list[str]
    outputs: list[str]
    roles: Roles


def interpret(levels: list[Cells], roles: Roles, notes: list[str]) -> Runs:
    """Return the runs, with a note on each column that is left out unasked."""
    top = levels[-1]
    for level in levels[:-1]:
        alike = spelling.matched(list(level.frame), list(top.frame))
        level.frame = level.frame.rename(columns=alike)
    _drop_ignored(levels, roles.ignore)
    roles = _as_spelt(roles, top)
    outputs = list(roles.output) or _default_outputs(top)
    inputs = _inputs(levels, outputs, roles, notes)
    _check_roles(top, roles, inputs, outputs)
    if all(map(_Y.match, outputs)):
        notes += [
            f"{quoted(name)} is used as an input. If it is a result, give --output or --ignore."
            for name in inputs
            if _Y.match(name) and name not in roles.keep
        ]

    worded = [name for name in inputs if _holds_words(levels, name, name in roles.categorical)]
    data = [_converted(level, inputs, outputs, worded, roles) for level in levels]
    for name in worded:
        if name not in roles.categorical:
            _check_spelling(levels, data, name)
    places = [level.table.place for level in levels]
    return Runs(data, [level.label for level in levels], places, inputs, outputs, roles)


def _drop_ignored(levels: list[Cells], names: Sequence[str]) -> None:
    for name in names:
        found = [spelling.Names(level.frame.columns).find(name) for level in levels]
        if not any(found):
            column_named(levels[-1], name, "--ignore")  # which says that there is none
        for level, column in zip(levels, found, strict=True):
            if column is not None:
                level.frame = level.frame.drop(columns=column)


def _as_spelt(roles: Roles, top: Cells) -> Roles:
    """Name each role's columns once, as the top level does. Those to ignore are gone by now."""
    spelt = {}
    for role, names in vars(roles).items():
        if role != "ignore":
            flag = f"--{role.replace('_', '-')}"
            spelt[role] = list(dict.fromkeys(column_named(top, name, flag) for name in names))
    return Roles(**spelt)


def _default_outputs(top: Cells) -> list[str]:
    names = list(top.frame)
    outputs = list(filter(_Y.match, names))
    outputs = outputs or [name for name in names if name.startswith("Y")]
    if not outputs:
        raise InputError(
            f"{top.table.place} needs inputs and outputs, and no name starts with y. Which of "
            f"{listed(names, most=40)} are outputs? Name each with --output."
        )
    return outputs


def _inputs(levels: list[Cells], outputs: list[str], roles: Roles, notes: list[str]) -> list[str]:
    top, asked = levels[-1], {*roles.keep, *roles.categorical, *roles.log_input}
    names = dict.fromkeys(name for level in reversed(levels) for name in level.frame)
    columns = {
        name: [level.frame[name] for level in levels if _has(level, name)]
        for name in names
        if name not in outputs
    }
    unnamed = set().union(*(level.table.unnamed for level in levels))
    reasons = {}
    for name, parts in columns.items():
        if not parts:
            notes.append(f"Left out {quoted(name)}, which is empty.")
        elif name not in asked:
            reasons[name] = "has no name" if name in unnamed else labels.why_no_input(name, parts)
    inputs = [name for name, parts in columns.items() if parts and not reasons.get(name)]
    # A column that counts up is a sweep, unless the other inputs go their own way.
    if all(labels.is_steady(max(columns[name], key=len)) for name in inputs):
        sweeps = [name for name, reason in reasons.items() if reason == labels.COUNTS]
        inputs = [name for name in columns if name in inputs or name in sweeps]
    for name, reason in reasons.items():
        if name not in inputs:
            notes.append(f"Left out {quoted(name)}, which {reason}. To use it, give --keep.")
        elif labels.may_count_runs(columns[name]):
            notes.append(
                f"{quoted(name)} is used as an input. If it only numbers the runs, give --ignore."
            )
    if not inputs:
        raise InputError(
            f"{top.table.place} needs inputs and outputs, but of {listed(top.frame)} none is left "
            "as an input. Name each output with --output, and inputs with --keep."
        )
    for level in levels[:-1]:
        _check_columns(level, top, inputs, outputs)
    return inputs


def _has(level: Cells, name: str) -> bool:
    return name in level.frame and any(level.frame[name])


def _check_columns(level: Cells, top: Cells, inputs: list[str], outputs: list[str]) -> None:
    extra = [name for name in inputs if _has(level, name) and not _has(top, name)]
    absent = [name for name in outputs if name not in level.frame]
    if extra or absent:
        lacking = [name for name in inputs if not _has(level, name)]
        raise InputError(
            f"{level.label} and {top.label} need the same columns, but only one has "
            f"{listed(extra + lacking + absent)}. Rename or fill them, or leave them out with "
            "--ignore."
        )
    if not any(_has(level, name) for name in inputs):
        raise InputError(f"{level.label} has none of the inputs {listed(inputs)}. Add them.")


def _check_roles(top: Cells, roles: Roles, inputs: list[str], outputs: list[str]) -> None:
    for flag, names, allowed, kind in [
        ("--keep", roles.keep, inputs, "inputs"),
        ("--categorical", roles.categorical, inputs, "inputs"),
        ("--log-input", roles.log_input, inputs, "inputs"),
        ("--log-output", roles.log_output, outputs, "outputs"),
    ]:
        if odd := [name for name in names if name not in allowed]:
            raise InputError(
                f"{flag} is for {kind}, and those of {top.table.place} are {listed(allowed)}, not "
                f"{quoted(odd[0])}. Name the outputs with --output."
            )


def _holds_words(levels: list[Cells], name: str, categorical: bool) -> bool:
    column = pd.concat([level.frame[name] for level in levels if _has(level, name)])
    if categorical:
        return not all(map(spelling.is_number, column.unique()))
    return not cells.mostly(spelling.is_amount, column)


def _converted(
    level: Cells, inputs: list[str], outputs: list[str], worded: list[str], roles: Roles
) -> tuple[pd.DataFrame, pd.DataFrame]:
    frame, table = level.frame, level.table
    # An empty cell among words is a category, even if a level has no other.
    present = [name for name in inputs if _has(level, name) or (name in worded and name in frame)]
    numeric = [name for name in present if name not in worded]
    values = cells.numbers(table, frame[numeric + outputs], outputs, _OTHER_WAYS)
    for name in outputs:
        if values[name].isna().all():
            raise InputError(
                f"{level.label}, column {quoted(name)} holds no result. Fill it in, or choose the "
                "outputs with --output. Formulas count once a spreadsheet has saved their values."
            )
    for name in (*roles.log_input, *roles.log_output):
        if name in values and len(rows := values.index[values[name] <= 0]):
            problem = "has no logarithm. Correct it, or do not ask for one."
            raise table.error(rows[0], name, frame[name][rows[0]], problem)
    X = {name: cells.words(frame[name]) if name in worded else values[name] for name in present}
    return pd.DataFrame(X), values[outputs]


def _check_spelling(
    levels: list[Cells], data: list[tuple[pd.DataFrame, pd.DataFrame]], name: str
) -> None:
    """Refuse words that differ only as Steel and steel do, since Co and CO differ so too."""
    seen: dict[str, str] = {}
    for level, (X, _) in zip(levels, data, strict=True):
        if name not in X:
            continue
        for row, word in X[name].drop_duplicates().items():
            if (other := seen.setdefault(spelling.key(word), word)) != word:
                raise level.table.error(
                    row,
                    name,
                    word,
                    f"is spelt {quoted(other)} elsewhere. Use one spelling, or give --categorical "
                    "with this column if they are two categories.",
                )
