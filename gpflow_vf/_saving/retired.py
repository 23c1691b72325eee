"""Classes that only files from earlier releases name."""

import numpy as np
import tensorflow_probability as tfp

from .._fitting.distributions import PeakAndTails


class PeakAndSlab(PeakAndTails):
    """A prior of rho whose wide half is normal."""

    def _others(self) -> tfp.distributions.Distribution:
        return tfp.distributions.Normal(np.float64(0), self.slab)
