"""Variable-fidelity surrogate models for GPflow."""

import importlib as _importlib
import typing as _typing

# Its guard must be in place before any fork, even if no model has been named by then.
from ._numerics import runtime as _runtime  # noqa: F401

# Each name is imported at its first use, so that the command can answer before TensorFlow loads.
_HOMES = {
    "BlackboxCoKriging": "._models.cokriging",
    "CoKrigingGPR": "._models.cokriging",
    "FieldCoKriging": "._fields.model",
    "FitReport": "._fitting.report",
    "Level": "._prior.level",
    "LevelReport": "._fitting.report",
    "NystromCoKriging": "._models.cokriging",
    "PerOutput": "._models.per_output",
    "Posterior": "._models.posterior",
    "Suggestion": "._models.suggestion",
    "export_saved_model": "._storage.export",
    "load": "._storage.archive",
    "per_output": "._models.per_output",
    "rrms": "._data.metrics",
    "save": "._storage.archive",
    "split_levels": "._data.layout",
    "stack_levels": "._data.layout",
    "suggest": "._models.suggestion",
    "write_report": "._report.page",
}

if _typing.TYPE_CHECKING:
    from ._data.layout import split_levels as split_levels
    from ._data.layout import stack_levels as stack_levels
    from ._data.metrics import rrms as rrms
    from ._fields.model import FieldCoKriging as FieldCoKriging
    from ._fitting.report import FitReport as FitReport
    from ._fitting.report import LevelReport as LevelReport
    from ._models.cokriging import BlackboxCoKriging as BlackboxCoKriging
    from ._models.cokriging import CoKrigingGPR as CoKrigingGPR
    from ._models.cokriging import NystromCoKriging as NystromCoKriging
    from ._models.per_output import PerOutput as PerOutput
    from ._models.per_output import per_output as per_output
    from ._models.posterior import Posterior as Posterior
    from ._models.suggestion import Suggestion as Suggestion
    from ._models.suggestion import suggest as suggest
    from ._prior.level import Level as Level
    from ._report.page import write_report as write_report
    from ._storage.archive import load as load
    from ._storage.archive import save as save
    from ._storage.export import export_saved_model as export_saved_model
else:  # hidden from type checkers, which would otherwise accept any misspelt name
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_importlib.import_module(_HOMES[name], __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
