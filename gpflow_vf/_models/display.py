"""A model as a notebook shows it."""

import html
from collections.abc import Sequence
from typing import Any

import gpflow
import pandas as pd

_MOST_NAMES = 20


def as_html(self: Any) -> str:
    """Return the columns and the rows of each level, with GPflow's table of parameters folded."""
    columns, tables = self._columns, self._leaves()[0].model._dataset.tables
    facts = {
        "inputs": _names(columns.input_names, columns.input_dim),
        "outputs": _names(columns.output_names, columns.output_dim),
        **{f"rows at level {t}": f"{len(table):,}" for t, table in enumerate(tables)},
    }
    with pd.option_context("display.max_colwidth", None):
        table = pd.Series(facts).to_frame().to_html(header=False, classes="tex2jax_ignore")
    return (
        f"<p><b>{html.escape(type(self).__name__)}</b></p>{table}"
        f"<details><summary>Parameters</summary>{gpflow.Module._repr_html_(self)}</details>"
    )


def _names(names: Sequence[str] | None, count: int) -> str:
    return ", ".join(names) if names and count <= _MOST_NAMES else f"{count:,}"
