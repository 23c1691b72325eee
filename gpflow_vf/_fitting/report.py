"""What a fit tells the user."""

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._data.wording import aligned

_ROWS_NAMED, _LENGTHSCALES_SHOWN = 10, 30
_PARTS_OPEN = 3
_HEADER = ["level", "rows", "rho", "noise sd", "lengthscales", "converged", "seconds"]
_KERNELS = {
    "smooth": "smooth",
    "Matern 5/2": "a little rough, Matern 5/2",
    "Matern 3/2": "rough, Matern 3/2",
    "additive": "a sum of one curve per input, plus a smooth part",
    "quadratic": "a quadratic, plus a smooth part",
}
_LINKS = {
    "none": "ignores level {}",
    "factor": "follows level {} by a factor",
    "varying": "follows level {} by a factor that varies",
    "nonlinear": "follows level {} nonlinearly",
}
# Leave-one-out errors of few rows differ by this factor by chance.
_CLEAR_GAIN = 1.2


@dataclass(frozen=True)
class LevelReport:
    """The fit of one level, in the user's units.

    Attributes:
        level: 0 is the lowest.
        rows: how many the level has.
        rho: factor on the level below, averaged over the rows if it varies; None at level 0.
        noise_variance: [P].
        noise: "shared" or "independent".
        lengthscales: one for each input of each part of the kernel that has lengthscales; infinite
            for an input that the level lacks.
        converged: False if the search ran out of evaluations while it was still gaining.
        seconds: spent on this level.
        base_points: how many, or None if the level is exact.
        unexplained_variance: share of the outputs' variance that the base points miss, or None.
        suspect_row: the first discounted row, or else one that the others contradict so strongly
            that it alone accounts for most of the misfit; or None.
        kernel: "smooth", "Matern 5/2", "Matern 3/2", "additive" or "quadratic", or the name of the
            class of your own.
        kernel_probability: of that kernel among those weighed; None if none were.
        link: "none", "factor", "varying" or "nonlinear"; None at level 0.
        link_probability: of that link among those weighed; None if none were.
        discounted_rows: those left out as wrong. Rows count from 0, as in `model.level_data`.
        neighbours: how many rows near each query the level uses beside its base points.
        held_out_errors: the RRMS of held-out rows without and with neighbours, if they were tried.
        failed_runs: how many rows have NaN in an output.
    """

    level: int
    rows: int
    rho: float | None
    noise_variance: np.ndarray
    noise: str
    lengthscales: np.ndarray
    converged: bool
    seconds: float
    base_points: int | None = None
    unexplained_variance: float | None = None
    suspect_row: int | None = None
    kernel: str = "smooth"
    kernel_probability: float | None = None
    link: str | None = None
    link_probability: float | None = None
    discounted_rows: tuple[int, ...] = ()
    neighbours: int = 0
    held_out_errors: tuple[float, float] | None = None
    failed_runs: int = 0

    def _discount_notice(self) -> str:
        first, *more = self.discounted_rows
        rows = ", ".join(f"row {row}" for row in (first, *more[: _ROWS_NAMED - 1]))
        rows += f" and {len(more) + 1 - _ROWS_NAMED} more" if len(more) >= _ROWS_NAMED else ""
        return (
            f"level {self.level}: {rows}, counting from 0, {'are' if more else 'is'} far from what "
            "the others predict, and so left out. To keep all rows, use fit(discount=False)."
        )

    def _sentences(self) -> list[str]:
        def sure(probability: float | None) -> str:
            return "" if probability is None else f" ({min(probability, 0.99):.0%} sure)"

        kernel = _KERNELS.get(self.kernel, f"your {self.kernel} kernel")
        form = kernel + sure(self.kernel_probability)
        if self.link is not None:
            link = _LINKS[self.link].format(self.level - 1) + sure(self.link_probability)
            form = f"{link}; the rest is {form}"
        sentences = [form]
        if self.failed_runs:
            sentences.append(f"{self.failed_runs} of {self.rows} runs failed, and are left out")
        if self.unexplained_variance is not None:
            sentences.append(
                f"{self.base_points} base points leave {100 * self.unexplained_variance:.2g}% of "
                "the variance unexplained"
            )
        if self.held_out_errors is not None:
            errors = "from {:.2g} to {:.2g}".format(*self.held_out_errors)
            sentences.append(
                f"{self.neighbours} neighbours take the RRMS of held-out rows {errors}"
                if self.neighbours
                else f"neighbours are off, with no clear gain in held-out RRMS ({errors})"
            )
        if self.suspect_row is not None and not self.discounted_rows:
            sentences.append(
                f"row {self.suspect_row}, counting from 0, is far from what the others predict. "
                "Check that run. If it failed, drop it; if it is sound, keep it."
            )
        lines = [f"level {self.level}: {sentence}" for sentence in sentences]
        return lines + ([self._discount_notice()] if self.discounted_rows else [])

    def _cells(self) -> list[str]:
        low, high = np.sqrt([self.noise_variance.min(), self.noise_variance.max()])
        scales = [f"{value:.3g}" if value < np.inf else "-" for value in self.lengthscales] or ["-"]
        summary = f"{len(scales)}, from {self.lengthscales.min(initial=np.inf):.3g} up"
        return [
            str(self.level),
            str(self.rows),
            "-" if self.rho is None else f"{self.rho:.4g}",
            (f"{low:.3g}" if low == high else f"{low:.2g} to {high:.2g}") + f" ({self.noise})",
            " ".join(scales) if len(scales) <= _LENGTHSCALES_SHOWN else summary,
            "yes" if self.converged else "no",
            f"{self.seconds:.1f}",
        ]


@dataclass(frozen=True, repr=False)
class FitReport:
    """The result of `fit`; print it for a table.

    Attributes:
        levels: a `LevelReport` for each level, lowest first; empty for `per_output`.
        log_marginal_likelihood: of all the data, in the user's units.
        seconds: for the whole fit.
        outputs: for `per_output`, a `FitReport` for each output column.
        error: the leave-one-out RRMS of the top level at wholly new inputs. It is None without a
            search, for under 3 or over 300 top-level rows, and for a Nystrom top level.
        error_alone: the same for a model of the top level's rows alone, or None.
        columns: a sentence on each column that is not simply scaled.
        log_inputs, log_outputs: the indices of those modelled by their logarithm. Rho, noise,
            lengthscales and errors are then the logarithm's.
        groups: if outputs were fitted apart, each group's indices and report. `levels` then
            describes the model's own parameters, a plain fit of all outputs together.
    """

    levels: tuple[LevelReport, ...]
    log_marginal_likelihood: float
    seconds: float
    outputs: tuple["FitReport", ...] = ()
    error: float | None = None
    error_alone: float | None = None
    columns: tuple[str, ...] = ()
    log_inputs: tuple[int, ...] = ()
    log_outputs: tuple[int, ...] = ()
    groups: tuple[tuple[tuple[int, ...], "FitReport"], ...] = ()

    @property
    def converged(self) -> bool:
        """Whether every search converged."""
        if self.groups:
            return all(report.converged for _, report in self.groups)
        return all(t.converged for t in self.levels) and all(o.converged for o in self.outputs)

    def _gain(self) -> str:
        if self.error is None or self.error_alone is None:
            return ""
        gain = self.error_alone / max(self.error, 1e-16)
        verdict = (
            f"cut the error {float(f'{gain:.2g}'):,g} times"
            if gain > _CLEAR_GAIN
            else "hardly helped"
        )
        return f"; the top level alone gives {self.error_alone:.2g}, so the cheap rows {verdict}"

    def _repr_html_(self) -> str:
        parts = [f"output {p}" for p in range(len(self.outputs))] or [
            f"group {g}" for g in range(len(self.groups))
        ]
        reports = self.outputs or [report for _, report in self.groups]
        folded = "".join(
            f"<details{' open' * (len(parts) <= _PARTS_OPEN)}><summary>{name}</summary>"
            f"{report._repr_html_()}</details>"
            for name, report in zip(parts, reports, strict=True)
        )
        cells = pd.DataFrame([level._cells() for level in self.levels], columns=_HEADER)
        lines = self.columns if parts else repr(self).splitlines()[len(self.levels) + 1 :]
        items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
        # The class keeps a notebook from reading TeX between two dollar signs.
        listing = f'<ul class="tex2jax_ignore">{items}</ul>'
        return listing + folded if parts else cells.to_html(index=False) + listing

    def __repr__(self) -> str:
        if self.outputs:
            return "\n\n".join(f"output {p}\n{report}" for p, report in enumerate(self.outputs))
        if self.groups:
            parts = (f"group {g}\n{report}" for g, (_, report) in enumerate(self.groups))
            return "\n\n".join(["\n".join(self.columns), *parts])
        lines = aligned([_HEADER, *(level._cells() for level in self.levels)])
        lines += self.columns
        lines += [sentence for level in self.levels for sentence in level._sentences()]
        if self.error is not None:
            lines.append(f"leave-one-out RRMS at new inputs: {self.error:.2g}" + self._gain())
        lines.append(
            f"log marginal likelihood {self.log_marginal_likelihood:.6g}, {self.seconds:.1f} s"
        )
        return "\n".join(lines)
