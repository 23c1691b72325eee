"""What was done to a model's columns, in words."""

import numpy as np

from .dataset import Dataset
from .wording import listed


def sentences(dataset: Dataset, spans: np.ndarray, tied: bool) -> list[str]:
    """Describe each column that is not simply scaled. A constant input has no `spans` [D]."""
    columns, (inputs, outputs) = dataset.columns, dataset.scaling.logs.chosen
    constant = [d for d in range(columns.input_dim) if not spans[d] and d not in columns.categories]
    said = [
        f"input {columns.name(d)}: {len(found.labels)} categories ({found.listing})"
        for d, found in columns.categories.items()
    ]
    for some, what in ((inputs, "taken by the logarithm"), (constant, "constant, so of no effect")):
        if some:
            said.append(f"input {listed(map(columns.name, some))}: {what}")
    for t in columns.partial:
        lacking = listed(map(columns.name, np.flatnonzero(~columns.present(t))))
        said.append(f"input {lacking}: missing at level {t}, which is taken not to depend on that")
    if tied:
        said.append(
            f"all {columns.input_dim} inputs: lengthscales tied, in ratios from a rough fit"
        )
    if outputs:
        said.append(f"output {listed(map(columns.output_name, outputs))}: taken by the logarithm")
    return said
