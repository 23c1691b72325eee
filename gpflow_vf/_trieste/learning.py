"""How a model follows Trieste's dataset: which rows are new, and how much of a fit they need."""

from collections import Counter
from typing import Any

import numpy as np

from .._data import checks
from .._fitting.report import FitReport
from .._models.per_output import Model
from .._models.training import Request
from .graphs import Snapshot
from .surrogate import Surrogate

# A fit starts afresh once a level has grown by this factor. So searches are frequent while a row
# can still change the choice of forms, and their number grows only with the log of the rows.
_GROWTH = 1.5


class Learner:
    """Keeps a model and its `surrogate` up to date."""

    def __init__(self, model: Model, seed: int | None, joint: bool, search: bool) -> None:
        if not isinstance(model, Model):
            raise TypeError(
                "model must be a model of gpflow_vf, such as CoKrigingGPR(split_levels(X, Y)); "
                f"got {type(model).__name__}."
            )
        self.model, self.surrogate = model, Surrogate(Snapshot(model))
        search = checks.flag("search", search)
        self._request = Request(seed, joint, search=search, discount=search)
        self._searched = np.zeros(model.num_levels)  # the rows at the last fresh fit

    def rows(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the inputs [N, D] and outputs [N, P] that the model has at level t."""
        X, Y = map(np.asarray, self.model.data)
        return X[X[:, -1] == t, :-1], Y[X[:, -1] == t]

    def update(self, X: Any, observations: Any, levels: np.ndarray, covered: range) -> None:
        """Add what is new among the rows, which must include all at the levels `covered`."""
        X = checks.table(X, "query_points")
        Y = checks.table(observations, "observations", self.model.num_latent_gps, gaps=True)
        rows, additions = np.hstack([X, Y]), {}
        for t in covered:
            # The model holds NaN for an input that the level lacks.
            kept = np.r_[self.model._columns.present(t), np.ones(Y.shape[1], bool)]
            given, held = rows[levels == t], np.hstack(self.rows(t))
            additions[t] = given[_beyond(given[:, kept], held[:, kept])]
            missing = held[_beyond(held[:, kept], given[:, kept])]
            # A blackbox adds rows of its own to level 0.
            if len(missing) and (t or self.model._blackbox is None):
                inputs, outputs = np.hsplit(missing[0], [X.shape[1]])
                raise ValueError(
                    f"The dataset dropped or changed {len(missing)} of the model's rows at level "
                    f"{t}, first the one with inputs {inputs.tolist()} and outputs "
                    f"{outputs.tolist()}. Rows can only be added: pass all data so far, or build "
                    "a new model."
                )
        try:
            for t, new in additions.items():
                if len(new):
                    self.model.update(new[:, : X.shape[1]], new[:, X.shape[1] :], fidelity=t)
        finally:
            self.surrogate.snapshot = Snapshot(self.model)

    def fit(self) -> FitReport:
        """Fit from the last fit, or afresh if the rows have grown much since that was done."""
        counts = np.array([len(self.rows(t)[0]) for t in range(self.model.num_levels)])
        warm = bool(np.all(counts < _GROWTH * self._searched))
        report = self.model._fit(self._request._replace(warm=warm))
        self._searched = self._searched if warm else counts
        self.surrogate.snapshot = Snapshot(self.model)
        return report

    def best(self, output: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the top level's row with the least value in a column."""
        X, Y = self.rows(self.surrogate.top)
        if not (isinstance(output, int | np.integer) and 0 <= output < Y.shape[1]):
            raise ValueError(f"output must be a column from 0 to {Y.shape[1] - 1}; got {output!r}.")
        i = np.nanargmin(Y[:, output])
        return X[i], Y[i]


def _beyond(A: np.ndarray, B: np.ndarray) -> list[int]:
    """Return the numbers of the rows of A that B lacks. Repeats count."""
    # NaN, the mark of a failed run, would not equal itself.
    a, b = (map(tuple, np.where(np.isnan(C), np.inf, C).tolist()) for C in (A, B))
    unmatched, extra = Counter(b), []
    for i, row in enumerate(a):
        unmatched[row] -= 1
        if unmatched[row] < 0:
            extra.append(i)
    return extra
