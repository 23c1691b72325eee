"""One level's hyperparameters."""

import gpflow
import tensorflow as tf

from .._numerics.tree import snapshot
from .forms import DefaultKernel, Link


class Level(gpflow.Module):
    """The hyperparameters of one fidelity level.

    Attributes:
        kernel: covariance of what this level adds to the one below, on scaled inputs and outputs.
        mean_function: mean of the same.
        noise_variance: in scaled units; `model.noise_variances` has it in the user's.
        rho: factor on the level below, in the user's units: a parameter, a function of the scaled
            inputs, or None at level 0.
        common_lengthscales: the hyperprior's parameters, one for each vector of lengthscales.
        shared: 1 if the noise is part of this level's function and carries upwards, otherwise 0.
        nonlinear: whether the model was built with a nonlinear link into this level. The kernel
            then also sees the value of the level below, as its last input.
    """

    def __init__(
        self,
        kernel: gpflow.kernels.Kernel,
        mean_function: gpflow.functions.MeanFunction,
        noise_variance: gpflow.Parameter,
        rho: gpflow.Parameter | gpflow.functions.MeanFunction | None,
        unit: float,
        nonlinear: bool,
        link: Link | None,
        searched: tuple[str, ...],
    ) -> None:
        """`searched` holds "kernel" and "link" if the user left those to `fit`."""
        super().__init__()
        self.kernel = kernel
        self.mean_function = mean_function
        self.noise_variance = noise_variance
        self.rho = rho
        self.common_lengthscales: list[gpflow.Parameter] = []
        self.shared = tf.Variable(0.0, dtype=tf.float64, trainable=False)
        self.nonlinear = nonlinear
        self._unit = tf.constant(unit, tf.float64)
        self._link = link
        # The share of the links' slopes that this level passes on: see _fitting/slopes.py.
        self._slopes = tf.Variable(1.0, dtype=tf.float64, trainable=False)
        self._searched = searched


def scaled_rho(level: Level, X: tf.Tensor) -> tf.Tensor:
    """Return the factor [N] between the scaled values of the level below and those of this one."""
    rho = tf.reshape(level.rho(X), [-1]) if callable(level.rho) else level.rho
    return level._unit * rho * tf.ones_like(X[:, 0])


def sees_lower(level: Level) -> bool:
    """Say whether the level's covariance has the value of the level below as an input."""
    return level.nonlinear or level._link is not None


def settled(level: Level) -> Level:
    """Return a snapshot whose forms are constants, so that no graph holds parts that are off."""
    with tf.init_scope():
        form, gaps, link = forms_of(level).numpy()
    level = snapshot(level)
    if isinstance(level.kernel, DefaultKernel):
        level.kernel.form = int(form)
        level.kernel.gaps = level.kernel.gaps if gaps else None
    if link:
        level._link.form = int(link)  # type: ignore[union-attr]
    else:
        level._link = None
    return level


def forms_of(level: Level) -> tf.Tensor:
    """Return what `settled` takes as constant [3]: the kernel's form, its gaps, the link's form."""
    kernel, zero = level.kernel, tf.constant(0.0, tf.float64)
    form, gaps = (kernel.form, kernel.gaps) if isinstance(kernel, DefaultKernel) else (zero, None)
    has_gaps = zero if gaps is None else tf.sign(tf.norm(gaps, 1))
    link = zero if level._link is None else level._link.form
    return tf.stack([tf.cast(value, tf.float64) for value in (form, has_gaps, link)])


def state_of(level: Level) -> list[tf.Variable]:
    """Return the variables that only `fit` sets."""
    kernels = [k for k in (level.kernel, *level.kernel.submodules) if isinstance(k, DefaultKernel)]
    modules: list[gpflow.Module] = [*kernels, *([] if level._link is None else [level._link])]
    modules += [module.likeness for module in modules if module.likeness is not None]
    return [
        level.shared,
        level._slopes,
        *(v for m in modules for v in vars(m).values() if isinstance(v, tf.Variable)),
    ]
