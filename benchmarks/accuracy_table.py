"""Score the accuracy results and lay them out in Markdown."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from .datasets import Case
from .peers import PEERS
from .result import Result

Results = dict[tuple[str, str], list[Result]]  # (method, variant) -> one result per split

HEADER = ["Case", "Rows", *PEERS, "ours", "ours, averaged", "ours / best peer", "our worst seed"]
LEGEND = (
    "RRMS (share of test points inside the 95% interval). RRMS is the median over seeds for "
    "functions, and pooled over folds for simulation data. A failed fit counts as an infinite "
    "error and is left out of the coverage. Each peer is shown at the better test error of "
    "learned and fixed noise, except that Emukit and Trieste always learn it on simulation data."
)


@dataclass(frozen=True)
class Score:
    """One method's figures on one case. `failures` counts its failed fits by status."""

    rrms: float
    worst_rrms: float
    coverage: float
    failures: Counter[str]

    def __str__(self) -> str:
        figures = [f"{self.rrms:.3g} ({self.coverage:.2f})"] if np.isfinite(self.rrms) else []
        return ", ".join(figures + [f"{status} x{n}" for status, n in self.failures.items()])


def score(case: Case, results: Sequence[Result]) -> Score:
    """Score one result per split of the case."""
    truths = [split.Y_test for split in case.splits]
    errors, covered = [], []
    for Y, result in zip(truths, results, strict=True):
        if result.status == "ok":
            errors.append(result.mean - Y)
            covered.append(errors[-1] ** 2 <= norm.ppf(0.975) ** 2 * result.variance)
        else:
            errors.append(np.full_like(Y, np.inf))
    if case.pooled:
        truths, errors = [np.vstack(truths)], [np.vstack(errors)]
    rrms = [np.sqrt(np.mean(error**2)) / Y.std() for Y, error in zip(truths, errors, strict=True)]
    return Score(
        rrms=float(np.median(rrms)),
        worst_rrms=float(np.max(rrms)),
        coverage=float(np.vstack(covered).mean()) if covered else np.nan,
        failures=Counter(result.status for result in results if result.status != "ok"),
    )


def table_row(case: Case, results: Results) -> list[str]:
    scores = {key: score(case, split_results) for key, split_results in results.items()}
    peers = [
        min((s for (m, _), s in scores.items() if m == peer), key=lambda s: s.rrms, default=None)
        for peer in PEERS
    ]
    best = min((peer.rrms for peer in peers if peer), default=np.inf)
    ours, averaged = scores.get(("ours", "fit")), scores.get(("ours", "averaged"))
    return [
        case.name,
        " + ".join(str(len(X)) for X, _ in case.splits[0].data),
        *(str(cell or "-") for cell in [*peers, ours, averaged]),
        f"{ours.rrms / best:.2f}" if ours and np.isfinite(best) else "-",
        f"{ours.worst_rrms:.3g}" if ours and not case.pooled else "-",
    ]


def markdown_table(cases: Sequence[tuple[Case, Results]]) -> str:
    rows = [HEADER, ["---"] * len(HEADER), *(table_row(*case) for case in cases)]
    return "\n".join([*(f"| {' | '.join(row)} |" for row in rows), "", LEGEND])
