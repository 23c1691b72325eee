"""Which of a kernel's parameters are lengthscales, and which set its size."""

from typing import Any

import gpflow
import numpy as np

# Two random points of the unit cube lie about 0.4 sqrt(D) apart.
_TYPICAL_SHARE = 0.5


def parameters(module: Any) -> list[gpflow.Parameter]:
    """Return a module's own parameters, without those that only its priors hold."""
    if isinstance(module, gpflow.Parameter):
        return [module]
    if module is None:
        return []
    found = gpflow.utilities.leaf_components(module).values()
    return list({id(p): p for p in found if isinstance(p, gpflow.Parameter)}.values())


def _parts(kernel: gpflow.kernels.Kernel) -> list[gpflow.kernels.Kernel]:
    if isinstance(kernel, gpflow.kernels.Combination):
        return list(kernel.kernels)
    return [kernel.base_kernel] if hasattr(kernel, "base_kernel") else []


def variances(kernel: gpflow.kernels.Kernel) -> list[gpflow.Parameter]:
    """Return the parameters that, multiplied by one number, multiply the kernel by it."""
    if isinstance(getattr(kernel, "variance", None), gpflow.Parameter):
        return [kernel.variance]
    found = [variances(part) for part in _parts(kernel)]
    if isinstance(kernel, gpflow.kernels.Product):
        return next((f for f in found if f and all(p.trainable for p in f)), found[0])
    return [parameter for part in found for parameter in part]


def typical_lengthscales(spans: np.ndarray) -> np.ndarray:
    """Return lengthscales [D] at which typical pairs of rows are moderately correlated."""
    return (
        _TYPICAL_SHARE * np.sqrt(max(np.count_nonzero(spans), 1)) * np.where(spans > 0, spans, 1.0)
    )


def of_typical_size(scales: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Stretch lengthscales [D] by one factor, until rows are as far apart as under typical ones."""
    now, typical = (np.linalg.norm(spans / s) for s in (scales, typical_lengthscales(spans)))
    return scales * (now / typical if typical else 1.0)


def lengthscales(
    kernel: gpflow.kernels.Kernel, spans: np.ndarray
) -> list[tuple[gpflow.Parameter, np.ndarray, np.ndarray]]:
    """Return each lengthscale parameter with its typical value and the spans of its inputs."""
    parameter = getattr(kernel, "lengthscales", None)
    if not isinstance(parameter, gpflow.Parameter):
        if isinstance(kernel, gpflow.kernels.Periodic):  # its lengthscales are in radians
            spans = np.ones_like(spans)
        return [found for part in _parts(kernel) for found in lengthscales(part, spans)]
    active = spans[kernel.active_dims]
    typical = typical_lengthscales(active)
    if tuple(parameter.shape) != typical.shape:
        typical = np.full(parameter.shape, np.exp(np.log(typical).mean()))
    return [(parameter, typical, active)]
