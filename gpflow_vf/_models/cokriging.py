"""The paper's three models."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from .._data import checks
from .._data.blackbox import Blackbox
from .._data.columns import Selection, selected
from .._data.dataset import Dataset
from .._data.logarithms import Logs, require_one_noise, require_positive
from .._data.nesting import nested
from .._data.scaling import Scaling
from .._data.tables import Checked, Data, checked_tables
from .._numerics.runtime import require_float64, require_threads
from .._numerics.workers import Workers
from .._posteriors.approximation import Approximation, BasePoints, Nystrom
from .._prior import units
from .._prior.construction import (
    Functions,
    Kernels,
    LevelChoices,
    Links,
    Priors,
    Rho,
    Variances,
    build_levels,
)
from .._prior.level import sees_lower
from .model import CoKriging
from .options import Options

# Levels look swapped when the top has this many times the rows of the bottom.
_SWAPPED = 1.5


def _encoded(
    checked: Checked, normalize: bool, codes: list[int], *logs: tuple[int, ...]
) -> Dataset:
    """Scale and index the tables. The inputs `codes` stay as they are."""
    tables, columns = checked
    require_positive(dict(enumerate(tables)), columns, *logs)
    require_one_noise(dict(enumerate(tables)), logs[1])
    return Dataset.of(tables, Scaling.of(tables, normalize, codes, Logs.of(tables, *logs)), columns)


def _construct(
    model: CoKriging,
    tables: Checked,
    choices: LevelChoices,
    normalize: bool,
    options: Options,
    logs: tuple[Selection, Selection],
    nystrom: Nystrom | None = None,
    executor: Executor | None = None,
    blackbox: Callable[[Any], Any] | None = None,
) -> None:
    """Encode the tables, build the levels, and give both to the model."""
    require_threads()
    require_float64()
    columns = tables.columns
    inputs = selected("log_inputs", logs[0], columns.input_dim, columns.input_names)
    outputs = selected("log_outputs", logs[1], columns.output_dim, columns.output_names)
    options = replace(options, log_inputs=inputs, log_outputs=outputs)
    codes = [*units.code_columns(tables, choices), *columns.categories]
    dataset = _encoded(
        tables, checks.flag("normalize", normalize), codes, inputs or (), outputs or ()
    )
    if nystrom is not None:
        options = replace(options, approximation=Approximation.checked(dataset, nystrom))
    options.plan(dataset, None)  # refuses what cannot work before any solver is run
    if options.joint and isinstance(choices.link, str) and choices.link == "auto":
        choices = choices._replace(link="linear")  # Theorem 1 has no posterior below to link to
    levels = build_levels(dataset, choices)
    units.check_codes(levels, dataset)
    units.warn_of_user_units(levels, dataset)
    units.warn_of_ordered_categories(levels, dataset)
    if options.joint and any(map(sees_lower, levels)):
        raise ValueError("method='joint' needs linear links. Use method='layered'.")
    low, top = len(dataset.levels[0]), len(dataset.levels[-1])
    if top > _SWAPPED * low:
        checks.warn(
            f"The levels look swapped: level 0 has {low} rows and the highest has {top}. "
            "data lists the cheap, low-fidelity level first."
        )
    solver = None if blackbox is None else Blackbox(blackbox, dataset.columns, Workers(executor))
    if solver is not None and options.nest:
        dataset = nested(dataset, solver, np.vstack([d.table[:].X for d in dataset.levels[1:]]))
    for t, level in enumerate(levels):
        level.shared.assign(float(options.may_share(dataset, t)))
    model._assemble(dataset, options, levels, Workers(executor), solver)


class CoKrigingGPR(CoKriging):
    """Exact co-kriging: f_t = rho_t f_(t-1) + d_t, with an independent GP d_t at each level.

    Args:
        data: one pair (X [N, D], Y [N, P] or [N]) per level, lowest first, nested or not. Arrays,
            lists, tensors and data frames all work; frames' columns are matched by name, and a
            level's frame may lack inputs of the levels above. NaN in Y is a failed run.
        categorical: names or indices of inputs that are codes for categories. Columns of words, and
            pandas categories, need no mention.
        log_inputs: names or indices of just those to take by their logarithm; None leaves it to
            `fit`.
        log_outputs: the same for outputs. Predictions stay in the user's units.
        kernels: one GPflow kernel per level, over the D inputs. The model trains these very
            objects. None leaves a level's kernel to `fit`.
        mean_functions: one per level; the default is a constant per output.
        rho: per link, a start value, or a GPflow mean function for a rho that varies with X.
            Either one makes that link linear.
        noise_variances: per level, a start value in the user's units.
        noise: "shared" makes a lower level's noise part of its function, as suits a deterministic
            solver; "independent" makes it observation noise; "auto" lets `fit` choose.
        normalize: scale inputs to the unit cube and standardise outputs inside the model. Kernels,
            mean functions and a varying rho then see scaled inputs.
        priors: "default", None for maximum likelihood, or a dict of TFP distributions that replace
            those of "lengthscales", "variance", "noise", "rho" or "mean".
        link: "auto" leaves it to `fit`; or "linear" or "nonlinear", for all links or as a list.
            Above a "nonlinear" link the kernel has the value of the level below as its last input.
        known_noise: per level, None or the noise variances [N] of its rows in the user's units.
            The fitted noise comes on top. With several outputs they are those of the first, and
            the others' are in proportion to their variance; `per_output` takes one per output.
        backend: "lapack", "tensorflow", or "auto" for LAPACK unless there is a GPU or XLA.
    """

    def __init__(
        self,
        data: Data,
        *,
        categorical: Selection = None,
        log_inputs: Selection = None,
        log_outputs: Selection = None,
        kernels: Kernels = None,
        mean_functions: Functions = None,
        rho: Rho = None,
        noise_variances: Variances = None,
        noise: str = "auto",
        normalize: bool = True,
        priors: Priors = "default",
        link: Links = "auto",
        known_noise: Variances = None,
        backend: str = "auto",
    ) -> None:
        tables = checked_tables(data, known_noise, categorical)
        choices = LevelChoices(kernels, mean_functions, rho, noise_variances, link, priors)
        _construct(
            self, tables, choices, normalize, Options(noise, backend), (log_inputs, log_outputs)
        )


class NystromCoKriging(CoKriging):
    """Co-kriging for large samples: a level with more rows than base points is seen through them.

    Rows are streamed in chunks, so memory grows with the square of the base points only, and a
    memory-mapped array is never copied. A level that uses neighbours also holds its rows once.

    Args:
        data: as for `CoKrigingGPR`.
        num_base_points: per approximated level; for the joint method, over all levels.
        base_points: "pivoted" (Cholesky pivots, which `fit` moves to where the errors are),
            "covariance" (the paper's sampling by self-covariance), inputs [M, D], or a list with
            such inputs or None for each level.
        num_neighbours: how many rows near each query an approximated level also uses, for what
            its base points miss. With "auto", `fit` takes 100 if they clearly predict held-out
            rows better, and otherwise none. 0 is the paper's method alone.
        method: "layered" keeps small levels exact and accounts for the variance that the base
            points miss; "joint" is the paper's Theorem 1.
        chunk_size: rows read at a time.
        executor: a `concurrent.futures.Executor` to spread the pass over the rows.

    The other arguments are those of `CoKrigingGPR`.
    """

    def __init__(
        self,
        data: Data,
        num_base_points: int = 1000,
        *,
        base_points: BasePoints = "pivoted",
        num_neighbours: int | str = "auto",
        method: str = "layered",
        chunk_size: int | None = None,
        executor: Executor | None = None,
        categorical: Selection = None,
        log_inputs: Selection = None,
        log_outputs: Selection = None,
        kernels: Kernels = None,
        mean_functions: Functions = None,
        rho: Rho = None,
        noise_variances: Variances = None,
        noise: str = "auto",
        normalize: bool = True,
        priors: Priors = "default",
        link: Links = "auto",
        known_noise: Variances = None,
        backend: str = "auto",
    ) -> None:
        tables = checked_tables(data, known_noise, categorical)
        choices = LevelChoices(kernels, mean_functions, rho, noise_variances, link, priors)
        nystrom = Nystrom(
            count=num_base_points,
            points=base_points,
            neighbours=num_neighbours,
            method=method,
            chunk_size=chunk_size,
        )
        options, logs = Options(noise, backend), (log_inputs, log_outputs)
        _construct(self, tables, choices, normalize, options, logs, nystrom, executor)


class BlackboxCoKriging(CoKriging):
    """Co-kriging that runs the cheap solver at every point that it predicts.

    Args:
        data: as for `CoKrigingGPR`, with at least two levels.
        blackbox: level 0 as a function from an array [N, D] to an array [N, P] or [N]. It is
            called once per batch, with level 0's own columns, as objects if any holds words.
            Rows for which it returns NaN get the plain prediction.
        nest: also run it at the upper levels' inputs, and add those rows to level 0.
        num_base_points: if given, large levels are approximated as in `NystromCoKriging`.
        base_points: as for `NystromCoKriging`.
        num_neighbours: as for `NystromCoKriging`.
        chunk_size: as for `NystromCoKriging`.
        executor: a `concurrent.futures.Executor`; each batch is split among its workers.

    The other arguments are those of `CoKrigingGPR`.
    """

    def __init__(
        self,
        data: Data,
        blackbox: Callable[[Any], Any],
        *,
        nest: bool = True,
        num_base_points: int | None = None,
        base_points: BasePoints = "pivoted",
        num_neighbours: int | str = "auto",
        chunk_size: int | None = None,
        executor: Executor | None = None,
        categorical: Selection = None,
        log_inputs: Selection = None,
        log_outputs: Selection = None,
        kernels: Kernels = None,
        mean_functions: Functions = None,
        rho: Rho = None,
        noise_variances: Variances = None,
        noise: str = "auto",
        normalize: bool = True,
        priors: Priors = "default",
        link: Links = "auto",
        known_noise: Variances = None,
        backend: str = "auto",
    ) -> None:
        tables = checked_tables(data, known_noise, categorical)
        choices = LevelChoices(kernels, mean_functions, rho, noise_variances, link, priors)
        if blackbox is None:
            raise TypeError("blackbox must be a function; without one, use CoKrigingGPR.")
        if len(tables.tables) == 1:
            raise ValueError("BlackboxCoKriging needs two levels or more: the blackbox is level 0.")
        nystrom = None
        if num_base_points is not None or not isinstance(base_points, str):
            count = 1 if num_base_points is None else num_base_points  # given points set their own
            nystrom = Nystrom(
                count=count, points=base_points, neighbours=num_neighbours, chunk_size=chunk_size
            )
        elif num_neighbours not in ("auto", 0):
            raise ValueError(
                "num_neighbours adds to base points, but every level is exact. Give "
                "num_base_points too, or leave num_neighbours out."
            )
        options = Options(noise, backend, nest=checks.flag("nest", nest))
        logs = (log_inputs, log_outputs)
        _construct(self, tables, choices, normalize, options, logs, nystrom, executor, blackbox)
