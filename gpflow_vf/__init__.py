"""Variable-fidelity surrogate models for GPflow."""

from ._fitting.report import FitReport, LevelReport
from ._layout import split_levels, stack_levels
from ._metrics import rrms
from ._models.cokriging import BlackboxCoKriging, CoKrigingGPR, NystromCoKriging
from ._posteriors.posterior import Posterior
from ._process import Level

__all__ = [
    "BlackboxCoKriging",
    "CoKrigingGPR",
    "FitReport",
    "Level",
    "LevelReport",
    "NystromCoKriging",
    "Posterior",
    "rrms",
    "split_levels",
    "stack_levels",
]
