"""Variable-fidelity surrogate models for GPflow."""

from ._data.layout import split_levels, stack_levels
from ._data.metrics import rrms
from ._fields.model import FieldCoKriging
from ._fitting.report import FitReport, LevelReport
from ._models.cokriging import BlackboxCoKriging, CoKrigingGPR, NystromCoKriging
from ._models.per_output import PerOutput, per_output
from ._models.posterior import Posterior
from ._models.suggestion import Suggestion, suggest
from ._prior.level import Level
from ._storage.archive import load, save
from ._storage.export import export_saved_model

__all__ = [
    "BlackboxCoKriging",
    "CoKrigingGPR",
    "FieldCoKriging",
    "FitReport",
    "Level",
    "LevelReport",
    "NystromCoKriging",
    "PerOutput",
    "Posterior",
    "Suggestion",
    "export_saved_model",
    "load",
    "per_output",
    "rrms",
    "save",
    "split_levels",
    "stack_levels",
    "suggest",
]
