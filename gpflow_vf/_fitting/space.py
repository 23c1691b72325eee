"""The forms that a level may take, and the coordinates and priors of all of them in one vector."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .._numerics.linalg import noise_floor
from .._prior import priors, roles
from .._prior.forms import DefaultKernel, KernelForm, LinkForm
from .._prior.level import Level
from .._prior.priors import Sizes
from .coordinates import Coordinates, Tie
from .log_prior import LogPrior

# The round-off in a covariance grows with the kernel's variance, and so with its lengthscales. On
# exact rows the likelihood would favour short ones, for a reason that is not in the data. So the
# search has a noise that does not grow: the round-off of this many times the outputs' variance.
_HEADROOM = 3e4
# A search moves more lengthscales than this by one factor, and `metric` sets their ratios.
MOST_LENGTHSCALES = 50
_LOWER_LENGTHSCALE = 2.0  # standard deviations of the level below: about half its range


class Form(NamedTuple):
    """One candidate. `kernel` is None for the user's own; `link` is None for no link at all."""

    kernel: KernelForm | None
    link: LinkForm | None


def _untouched(*parameters: object) -> bool:
    return all(
        isinstance(p, gpflow.Parameter) and p.trainable and priors.is_default(p) for p in parameters
    )


def leaves_kernel(level: Level) -> bool:
    """Say whether the user has left the kernel's form to `fit`."""
    kernel = level.kernel
    ours = "kernel" in level._searched and type(kernel) is DefaultKernel
    return ours and _untouched(kernel.variance, kernel.lengthscales)


def leaves_inputs(levels: Sequence[Level]) -> bool:
    """Say whether nothing of the user's depends on how the inputs are encoded."""
    return all(
        leaves_kernel(level)
        and type(level.mean_function) is gpflow.functions.Constant
        and not callable(level.rho)
        for level in levels
    )


def leaves_all(levels: Sequence[Level]) -> bool:
    """Say whether the user has left every part of every level to `fit`."""
    links = all("link" in level._searched for level in levels[1:])
    return links and leaves_inputs(levels) and all(_untouched(*roles.parameters(t)) for t in levels)


def make_plain(level: Level) -> None:
    """Undo an earlier search, unless the user has fixed the whole kernel as that left it."""
    if not any(p.trainable for p in roles.parameters(level.kernel)):
        return
    if "kernel" in level._searched and type(level.kernel) is DefaultKernel:
        level.kernel.form.assign(KernelForm.SQUARED_EXPONENTIAL.value)
        level.kernel.gaps.assign(0 * level.kernel.gaps)
        if (likeness := level.kernel.likeness) is not None:
            likeness.positions.assign(likeness.evenly_apart())
    if level._link is not None:
        level._link.form.assign(LinkForm.FACTOR.value)


def _free_constant(level: Level, held: Sequence[gpflow.Parameter]) -> gpflow.Parameter | None:
    """Return the constant of the mean, if its best value has a closed form."""
    c: Any = getattr(level.mean_function, "c", None)
    if type(level.mean_function) is not gpflow.functions.Constant or any(c is p for p in held):
        return None
    plain = isinstance(c, gpflow.Parameter) and isinstance(c.transform, tfp.bijectors.Identity)
    return c if plain and c.trainable and (c.prior is None or priors.is_default(c)) else None


class Space:
    """Where each of a level's free values is in z. A form moves only the `active` ones.

    Attributes:
        kernels, links: the forms to weigh; the first of each is the paper's.
        constant: the mean's constant, which is solved for and so is not in z; or None.
        proper: whether all that is free has a prior, without which there is nothing to weigh.
    """

    def __init__(
        self,
        level: Level,
        sizes: Sizes,
        held: Sequence[gpflow.Parameter],
        keep_form: bool = False,
        search: bool = True,
    ) -> None:
        self.level, self.sizes = level, sizes
        kernel, link = level.kernel, level._link

        def ours(*parameters: object) -> bool:
            return not (keep_form or any(p is h for p in parameters for h in held))

        self.open_kernel = leaves_kernel(level) and ours(kernel.variance, kernel.lengthscales)
        self.open_link = "link" in level._searched and _untouched(level.rho) and ours(level.rho)
        self._parts: dict[str, list[tf.Variable]] = {}
        if self.open_kernel and kernel.additive_lengthscales is not None:
            self._parts[KernelForm.ADDITIVE.name] = [
                kernel.additive_variance,
                kernel.additive_lengthscales,
            ]
            self._parts[KernelForm.QUADRATIC.name] = [kernel.quadratic_variance]
        if self.open_link and link is not None:
            self._parts["link"] = [link.variance, link.lengthscales]

        constant = _free_constant(level, held)
        self.constant = (
            constant if constant is not None and tf.size(constant) == len(sizes.centre) else None
        )
        held = [*held, *([] if self.constant is None else [self.constant])]
        state = [variable for part in self._parts.values() for variable in part]
        ties, D = {}, len(sizes.middle)
        if search and self.open_kernel and D > MOST_LENGTHSCALES:
            factor = roles.of_typical_size(kernel.lengthscales.numpy(), sizes.spans)
            ties[id(kernel.lengthscales)] = Tie(np.zeros(D, int), factor)
            if link is not None:
                ties[id(link.lengthscales)] = Tie(np.arange(D + 1) // D, np.r_[factor, 1.0])
        self.at = at = Coordinates(level, held, state, ties)
        self.proper = all(p.prior is not None for p in at.parameters)
        self.size = at.size + sum(len(part) > 1 for part in self._parts.values())
        self.prior = LogPrior(at, self.size)
        commons = iter(range(at.size, self.size))  # the common lengthscale of each part with any
        self._masks = {name: self._add_part(name, commons) for name in self._parts}

        self.kernels: list[KernelForm | None] = [None]
        if self.open_kernel:
            plain = [KernelForm.SQUARED_EXPONENTIAL, KernelForm.MATERN52, KernelForm.MATERN32]
            self.kernels = [*plain, *(form for form in KernelForm if form.name in self._parts)]
        present = LinkForm.FACTOR if link is None else LinkForm(int(link.form))
        self.links: list[LinkForm | None] = [None if level.rho is None else present]
        if self.open_link:
            self.links = [LinkForm.FACTOR, None] if link is None else [*LinkForm, None]

        found = roles.lengthscales(kernel, sizes.spans)
        free = {id(p): (p, typical) for p, typical, _ in found if len(at.of(p, logarithms=True))}
        common = level.common_lengthscales
        self.lengthscales = at.of(*(p for p, _ in free.values()), *common, logarithms=True)
        typical = [np.ones(1) if i in ties else np.ravel(value) for i, (_, value) in free.items()]
        typical.append(np.ones(len(at.of(*common))))
        self.typical = np.log(np.concatenate(typical))
        own = roles.variances(kernel)
        self.can_rescale = bool(own) and all(len(at.of(p, logarithms=True)) for p in own)
        # A part that an earlier search added, and that is now fixed, would not scale along.
        form = int(kernel.form) if isinstance(kernel, DefaultKernel) and not self.open_kernel else 0
        self.can_rescale &= form < KernelForm.ADDITIVE and (self.open_link or not present)
        self.variances = at.of(*own, logarithms=True)
        self.part_variances = at.of(*(part[0] for part in self._parts.values()))
        self.noise = at.of(level.noise_variance, logarithms=True)
        self.rho = at.of(*roles.parameters(level.rho))
        self.linear = np.r_[self.rho, at.of(*roles.parameters(level.mean_function))]

    def _add_part(self, name: str, commons: Iterator[int]) -> np.ndarray:
        """Give a part its priors, which are like the kernel's own; return its positions."""
        variance, *scales = self._parts[name]
        sizes, positions = self.sizes, self.at.of(*scales)
        share = 1.0 if self.level.rho is None else priors.TYPICAL_DIFFERENCE
        self.prior.set(self.at.of(variance), share * sizes.variance, priors.PART_SPREAD)
        if not scales:
            return self.at.of(variance)
        common = next(commons)
        spans, D = np.where(sizes.spans > 0, sizes.spans, 1.0), len(positions) - (name == "link")
        typical = roles.typical_lengthscales(sizes.spans) if name == "link" else spans / 2
        typical = np.ones(1) if self.at.ties else typical
        self.prior.set(np.array([common]), 1.0, priors.COMMON_LENGTHSCALE_SPREAD)
        self.prior.set(positions[:D], typical, priors.LENGTHSCALE_SPREAD, common)
        self.prior.set(positions[D:], _LOWER_LENGTHSCALE, priors.COMMON_LENGTHSCALE_SPREAD)
        return np.r_[self.at.of(variance), positions, common]

    @property
    def plain(self) -> Form:
        """The paper's model, as far as the user left it to us."""
        return Form(self.kernels[0], self.links[0])

    def active(self, form: Form) -> np.ndarray:
        """Return the mask [Z] of the coordinates that a form has."""
        on = {form.kernel is not None and form.kernel.name, bool(form.link) and "link"}
        mask = np.ones(self.size, bool)
        for name, positions in self._masks.items():
            mask[positions] = name in on
        mask[self.rho] = form.link is not None
        return mask

    def coarse_noise(self, rows: int) -> float:
        """Return the noise that the search adds on that many rows; none to one of the user's."""
        ours = len(self.noise) and priors.is_default(self.level.noise_variance)
        return _HEADROOM * noise_floor(rows) * self.sizes.variance if ours else 0.0

    def of_kernel(self, form: Form) -> np.ndarray:
        """Return the positions on which a form's kernel depends."""
        part = [] if form.kernel is None else self._parts.get(form.kernel.name, [])
        return self.at.of(*roles.parameters(self.level.kernel), *part)

    def lower_lengthscale(self, form: Form) -> np.ndarray:
        """Return the position of the link's lengthscale in the level below, if that is free."""
        link = self.level._link if form.link is LinkForm.NONLINEAR else None
        return self.at.of(*([] if link is None else [link.lengthscales]))[-1:]

    def scale(self, form: Form) -> np.ndarray:
        """Return the positions of the log variances that together scale a form's kernel."""
        return np.r_[self.variances, self.part_variances[self.active(form)[self.part_variances]]]

    def read(self) -> np.ndarray:
        """Return z for the level's present parameters, with the parts at their priors' centres."""
        z = np.r_[self.at.read(), np.zeros(self.size - self.at.size)]
        for positions in self._masks.values():
            z[positions] = self.prior.centres[positions]
        return z

    def _assignments(
        self, form: Form, constant: np.ndarray | None
    ) -> list[tuple[str, str, object]]:
        """List what, beside z, makes the level a candidate: its attribute, and the name in that."""
        values: list[tuple[str, str, object]] = []
        if self.constant is not None and constant is not None:
            values.append(("mean_function", "c", constant.reshape(self.constant.shape)))
        if self.open_kernel:
            values.append(("kernel", "form", float(form.kernel or 0)))
        if "link" in self._parts:
            values.append(("_link", "form", float(form.link or 0)))
        return values

    def _unlinked(self, form: Form, z: np.ndarray) -> np.ndarray:
        return np.where(np.isin(np.arange(len(z)), self.rho) & (form.link is None), 0.0, z)

    def snapshot(self, form: Form, z: np.ndarray, constant: np.ndarray | None) -> Level:
        """Return a candidate as a level of its own."""
        level: Level = self.at.decoder(self._unlinked(form, z))
        for part, name, value in self._assignments(form, constant):
            setattr(getattr(level, part), name, tf.constant(value, tf.float64))
        return level

    def write(
        self, form: Form, z: np.ndarray, constant: np.ndarray | None, floor: float = 0.0
    ) -> None:
        """Make the level that candidate, with `floor` on top of its noise if that is free."""
        self.at.write(self._unlinked(form, z))
        if len(self.at.of(noise := self.level.noise_variance)):
            noise.assign(noise + floor)
        for part, name, value in self._assignments(form, constant):
            getattr(getattr(self.level, part), name).assign(value)
