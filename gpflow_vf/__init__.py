"""Variable-fidelity surrogate models for GPflow."""

from ._design import Suggestion, suggest
from ._fitting.report import FitReport, LevelReport
from ._layout import split_levels, stack_levels
from ._metrics import rrms
from ._models.cokriging import BlackboxCoKriging, CoKrigingGPR, NystromCoKriging
from ._models.per_output import PerOutput, per_output
from ._posteriors.posterior import Posterior
from ._process import Level
from ._saving.archive import load, save
from ._serving import export_saved_model

__all__ = [
    "BlackboxCoKriging",
    "CoKrigingGPR",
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
