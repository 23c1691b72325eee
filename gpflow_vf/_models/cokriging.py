"""The paper's three models."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .. import _checks
from .._blackbox import Blackbox, Workers
from .._dataset import Dataset
from .._posteriors.approximation import Approximation
from .._scaling import Scaling
from .._tables import checked_tables
from .engine import CoKriging
from .levels import build_levels
from .nesting import nested
from .options import Options

Data = Sequence[tuple[Any, Any]]

# Levels look swapped when the top has this many times the rows of the bottom.
_SWAPPED = 1.5


def _dataset(data: Data, known_noise: Any, normalize: bool) -> Dataset:
    tables, columns = checked_tables(data, known_noise)
    if normalize:
        return Dataset.of(tables, Scaling.of(tables), columns)
    return Dataset.of(
        tables, Scaling.identity(len(tables), columns.input_dim, columns.output_dim), columns
    )


class _Constructed(CoKriging):
    def _construct(
        self,
        data: Data,
        *,
        blackbox: Callable[[Any], Any] | None = None,
        nest: bool = False,
        nystrom: tuple[Any, ...] | None = None,
        executor: Executor | None = None,
        kernels: Any,
        mean_functions: Any,
        rho: Any,
        noise_variances: Any,
        noise: str,
        normalize: bool,
        priors: Any,
        link: Any,
        known_noise: Any,
        backend: str,
    ) -> None:
        dataset = _dataset(data, known_noise, _checks.flag("normalize", normalize))
        approximation = None if nystrom is None else Approximation.checked(dataset, *nystrom)
        options = Options(noise, backend, approximation, _checks.flag("nest", nest))
        options.plan(dataset, None)  # refuses what cannot work before any solver is run
        levels = build_levels(dataset, kernels, mean_functions, rho, noise_variances, link, priors)
        if options.joint and any(level.nonlinear for level in levels):
            raise ValueError("method='joint' needs linear links. Use method='layered'.")
        low, top = len(dataset.levels[0]), len(dataset.levels[-1])
        if top > _SWAPPED * low:
            warnings.warn(
                f"The levels look swapped: level 0 has {low} rows and the highest has {top}. "
                "data lists the cheap, low-fidelity level first.",
                stacklevel=3,
            )
        solver = (
            None if blackbox is None else Blackbox(blackbox, dataset.columns, Workers(executor))
        )
        if solver is not None and nest:
            dataset = nested(dataset, solver, np.vstack([d.table[:].X for d in dataset.levels[1:]]))
        for t, level in enumerate(levels):
            level.shared.assign(float(options.may_share(dataset, t)))
        self._assemble(dataset, options, levels, Workers(executor), solver)


class CoKrigingGPR(_Constructed):
    """Exact co-kriging: f_t = rho_t f_(t-1) + d_t, with an independent GP d_t at each level.

    Args:
        data: one pair (X [N, D], Y [N, P] or [N]) per level, lowest first, nested or not. Arrays,
            lists, tensors and data frames all work; frames' columns are matched by name.
        kernels: one GPflow kernel per level, over the D inputs; the default is a squared
            exponential with a lengthscale per input. The model trains these very objects.
        mean_functions: one per level; the default is a constant per output.
        rho: per link, a start value, or a GPflow mean function for a rho that varies with X.
        noise_variances: per level, a start value in the user's units.
        noise: "shared" makes a lower level's noise part of its function, as suits a deterministic
            solver; "independent" makes it observation noise; "auto" lets `fit` choose.
        normalize: scale inputs to the unit cube and standardise outputs inside the model. Kernels,
            mean functions and a varying rho then see scaled inputs.
        priors: "default", None for maximum likelihood, or a dict of TFP distributions that replace
            those of "lengthscales", "variance", "noise", "rho" or "mean".
        link: "linear" or "nonlinear", for all links or as a list. Above a nonlinear link the
            kernel has the value of the level below as its last input.
        known_noise: per level, None or the noise variances [N] of its rows in the user's units.
            The fitted noise comes on top. With several outputs they are those of the first, and
            the others' are in proportion to their variance; `per_output` takes one per output.
        backend: "lapack", "tensorflow", or "auto" for LAPACK unless there is a GPU or XLA.
    """

    def __init__(
        self,
        data: Data,
        *,
        kernels: Any = None,
        mean_functions: Any = None,
        rho: Any = None,
        noise_variances: Any = None,
        noise: str = "auto",
        normalize: bool = True,
        priors: Any = "default",
        link: Any = "linear",
        known_noise: Any = None,
        backend: str = "auto",
    ) -> None:
        self._construct(
            data,
            kernels=kernels,
            mean_functions=mean_functions,
            rho=rho,
            noise_variances=noise_variances,
            noise=noise,
            normalize=normalize,
            priors=priors,
            link=link,
            known_noise=known_noise,
            backend=backend,
        )


class NystromCoKriging(_Constructed):
    """Co-kriging for large samples: a level with more rows than base points is seen through them.

    Rows are streamed in chunks, so memory grows with the square of the base points only, and a
    memory-mapped array is never copied.

    Args:
        data: as for `CoKrigingGPR`.
        num_base_points: per approximated level; for the joint method, over all levels.
        base_points: "pivoted" (Cholesky pivots, which `fit` moves to where the errors are),
            "covariance" (the paper's sampling by self-covariance), inputs [M, D], or a list with
            such inputs or None for each level.
        method: "layered" keeps small levels exact and accounts for the variance that the base
            points miss; "joint" is the paper's Theorem 1.
        chunk_size: rows read at a time.
        executor: a `concurrent.futures.Executor` to spread the pass over the rows.
        **options: the keyword arguments of `CoKrigingGPR`.
    """

    def __init__(
        self,
        data: Data,
        num_base_points: int = 1000,
        *,
        base_points: Any = "pivoted",
        method: str = "layered",
        chunk_size: int | None = None,
        executor: Executor | None = None,
        **options: Any,
    ) -> None:
        options = _with_defaults(options, type(self))
        nystrom = (num_base_points, base_points, method, chunk_size)
        self._construct(data, nystrom=nystrom, executor=executor, **options)


class BlackboxCoKriging(_Constructed):
    """Co-kriging that runs the cheap solver at every point that it predicts.

    Args:
        data: as for `CoKrigingGPR`, with at least two levels.
        blackbox: level 0 as a function from an array [N, D] to an array [N, P] or [N]. It is
            called once per batch. Rows for which it returns NaN get the plain prediction.
        nest: also run it at the upper levels' inputs, and add those rows to level 0.
        num_base_points: if given, large levels are approximated as in `NystromCoKriging`.
        base_points: as for `NystromCoKriging`.
        chunk_size: as for `NystromCoKriging`.
        executor: a `concurrent.futures.Executor`; each batch is split among its workers.
        **options: the keyword arguments of `CoKrigingGPR`.
    """

    def __init__(
        self,
        data: Data,
        blackbox: Callable[[Any], Any],
        *,
        nest: bool = True,
        num_base_points: int | None = None,
        base_points: Any = "pivoted",
        chunk_size: int | None = None,
        executor: Executor | None = None,
        **options: Any,
    ) -> None:
        options = _with_defaults(options, type(self))
        if blackbox is None:
            raise TypeError("blackbox must be a function; without one, use CoKrigingGPR.")
        if isinstance(data, list | tuple) and len(getattr(data, "tables", data)) == 1:
            raise ValueError("BlackboxCoKriging needs two levels or more: the blackbox is level 0.")
        exact = num_base_points is None and isinstance(base_points, str)
        nystrom = (
            None
            if exact
            else (
                1 if num_base_points is None else num_base_points,
                base_points,
                "layered",
                chunk_size,
            )
        )
        self._construct(
            data, blackbox=blackbox, nest=nest, nystrom=nystrom, executor=executor, **options
        )


def _with_defaults(options: dict[str, Any], model: type) -> dict[str, Any]:
    """Complete the keyword arguments that all models take; `CoKrigingGPR` has their defaults."""
    defaults = CoKrigingGPR.__init__.__kwdefaults__ or {}
    for name in options.keys() - defaults.keys():
        raise TypeError(f"{model.__name__} got an unexpected keyword argument {name!r}.")
    return {**defaults, **options}
