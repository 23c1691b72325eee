"""`model.likelihood` lists the top level's noise as GPflow's own would."""

import gpflow
import pytest

from ..toy import build

LISTINGS = (
    "parameters",
    "trainable_parameters",
    "variables",
    "trainable_variables",
    "non_trainable_variables",
    "submodules",
)


@pytest.mark.parametrize("trainable", [True, False])
def test_it_lists_the_levels_noise(trainable):
    model, plain = build("exact"), gpflow.likelihoods.Gaussian()
    plain.variance = model.levels[-1].noise_variance
    gpflow.set_trainable(model.likelihood, trainable)
    assert plain.variance.trainable == trainable
    for name in LISTINGS:
        assert [*map(id, getattr(model.likelihood, name))] == [*map(id, getattr(plain, name))], name
