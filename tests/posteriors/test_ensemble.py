"""Links that `fit` adds, and the average over the top level's draws, against dense algebra."""

import copy
from dataclasses import replace

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import gpflow_vf as vf
from gpflow_vf._models import factors
from gpflow_vf._posteriors.conditioning import condition
from gpflow_vf._posteriors.ensemble import Ensemble
from gpflow_vf._posteriors.exact import exact_block
from gpflow_vf._prior.draws import Template, vector
from gpflow_vf._prior.forms import KernelForm, LinkForm

from .. import cases, reference
from ..cases import all_close, close, inputs, make_data, marginals, pair, solver

WEIGHTS = np.array([0.5, 0.3, 0.2])
TOPS = [(0.4, 0.3, 1.4, 0.01), (1.1, 0.6, 0.7, 0.05), (0.2, 0.2, -0.5, 0.002)]


def averaged(kind="exact", data=None, noise="shared", **options):
    """A model with three given draws of its top level, and the dense model of each."""
    model, dense = pair(kind, data, noise, **options)
    top, values, references = model.levels[-1], [], []
    for variance, lengthscale, rho, noise_variance in TOPS:
        top.kernel.variance.assign(variance)
        top.kernel.lengthscales.assign([lengthscale] * 2)
        top.rho.assign(rho)
        top.noise_variance.assign(noise_variance)
        values.append(vector(top))
        member = copy.copy(dense)
        member.prior = prior = copy.deepcopy(dense.prior)
        prior.kernels[-1] = reference.squared_exponential(variance, lengthscale)
        prior.rho[-1], prior.noise[-1] = rho, noise_variance
        references.append(member)
    model._draws.keep(model.levels, np.array(values), WEIGHTS)
    return model, references


def mixed(moments, weights=WEIGHTS):
    """The mean [N, P] and covariance [P, N, N] of a mixture, from the members' [N, P], [N, N]."""
    means, covariances = map(np.array, zip(*moments, strict=True))
    mean = np.tensordot(weights, means, 1)
    second = np.einsum("j,jnp,jmp->pnm", weights, means, means) + np.tensordot(
        weights, covariances, 1
    )
    return mean, second - np.einsum("np,mp->pnm", mean, mean)


def diagonal(mean, covariance):
    return mean, np.diagonal(covariance, axis1=1, axis2=2).T


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize(
    ("kind", "levels", "outputs", "noise"),
    [("exact", 2, 2, "shared"), ("exact", 3, 1, "independent"), ("nystrom", 2, 1, "shared")],
)
def test_every_level_is_the_mixture_of_the_members(kind, levels, outputs, noise):
    model, members = averaged(kind, make_data(levels, outputs=outputs), noise)
    X = cases.probes(members[0].data)
    for t in range(levels):
        expected = mixed([dense.predict(X, t) for dense in members])
        all_close(model.predict_f(X, full_cov=True, fidelity=t), expected)
        all_close(model.predict_f(X, fidelity=t), diagonal(*expected))
    close(model.predict_mean(X), expected[0])
    close(model.predict_y(X)[1], diagonal(*expected)[1] + WEIGHTS @ np.array(TOPS)[:, 3])


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize("design", ["nested", "apart"])
def test_low_values_and_the_covariance_between_levels(design):
    model, members = averaged(data=make_data(design=design))
    X = inputs(5)
    expected = mixed([dense.given_low(X, solver(X)) for dense in members])
    all_close(model.predict_f_given_low(X, solver(X), full_cov=True), expected)
    both = mixed([dense.posterior([reference.Values(X, t) for t in (0, 1)]) for dense in members])
    close(model.predict_level_covariance(X, 0), np.diag(both[1][0], 5)[:, None])


def test_graphs_give_the_same_and_follow_a_change_by_hand():
    model, members = averaged()
    X, traced = inputs(5), tf.function(model.predict_f)
    expected = diagonal(*mixed([dense.predict(X) for dense in members]))
    for predict in (model.predict_f, traced):
        all_close(predict(X), expected)
    model.rho[0].assign(0.9)
    members[-1].prior.rho[-1] = 0.9
    for predict in (model.predict_f, traced):
        all_close(predict(X), marginals(*members[-1].predict(X)))


@pytest.mark.usefixtures("untraced")
def test_samples_and_left_out_rows_are_those_of_the_mixture():
    model, members = averaged()
    X = inputs(4)
    mean, (covariance,) = mixed([dense.predict(X) for dense in members])
    draws = model.predict_f_samples(X, 40_000, seed=0).numpy()[..., 0]
    assert_allclose(draws.mean(axis=0), mean[:, 0], atol=0.02)
    assert_allclose(np.cov(draws.T), covariance, atol=0.05 * covariance.max())
    parts = [(mean, np.diag(v[:, 0])) for mean, v in (dense.leave_one_out() for dense in members)]
    all_close(model.leave_one_out(), diagonal(*mixed(parts)))


@pytest.mark.usefixtures("untraced")
def test_new_rows_reweigh_the_members(tmp_path):
    model, members = averaged()
    X, new = inputs(4), inputs(2, seed=7)
    before = np.array([dense.log_likelihood() for dense in members])
    model.update(new, solver(new, 1))
    low, (X_top, Y_top) = members[0].data
    for dense in members:
        dense.data = [low, (np.vstack([X_top, new]), np.vstack([Y_top, solver(new, 1)]))]
    weights = WEIGHTS * np.exp(([dense.log_likelihood() for dense in members] - before) / 2)
    expected = diagonal(*mixed([dense.predict(X) for dense in members], weights / weights.sum()))
    all_close(model.predict_f(X), expected)
    vf.save(model, tmp_path / "model.vf")
    all_close(vf.load(tmp_path / "model.vf").predict_f(X), expected)


def built(levels=2, design="partly", outputs=1, rows=cases.ROWS, kind="exact", **changes):
    return pair(kind, make_data(levels, design, outputs, rows), **changes)[0]


def with_links(**changes):
    model = built(3, rho=None, **changes)
    for level, form in zip(model.levels[1:], [LinkForm.VARYING, LinkForm.NONLINEAR], strict=True):
        level._link.form.assign(form.value)
    return model


def with_codes_and_fewer_inputs_below():
    data = [
        (pd.DataFrame(X, columns=["a", "b"]).assign(code=np.arange(len(X)) % 3), Y)
        for X, Y in make_data(design="nested")
    ]
    data[0] = data[0][0][["a"]], data[0][1]
    return vf.CoKrigingGPR(data, categorical="code", noise="shared", noise_variances=[0.02, 0.01])


def slanted():
    return gpflow.functions.Linear([[0.5], [-0.3]], [1.0])


MODELS = {
    "one level": lambda: built(1, outputs=2),
    "one top row": lambda: built(outputs=2, rows=(24, 1)),
    "nested": lambda: built(3, "nested", 2),
    "nonlinear top": lambda: built(3, link=["linear", "nonlinear"], kernels=None),
    "nonlinear below": lambda: built(3, link=["nonlinear", "linear"], kernels=None),
    "link terms": with_links,
    "rho(x)": lambda: built(3, outputs=2, rho=[slanted(), slanted()], normalize=True),
    "known noise": lambda: built(noise="independent", known_noise=[0.01, np.linspace(0, 0.1, 12)]),
    "White": lambda: built(kernels=[gpflow.kernels.Matern32() + gpflow.kernels.White(0.1)] * 2),
    "neighbours": lambda: with_links(kind="nystrom", num_neighbours=6),
    "codes and fewer inputs": with_codes_and_fewer_inputs_below,
}


def both_ways(model, prune):
    """Two members' ensemble, and a function that conditions a chain of its own for each."""
    steps, t = factors.plan_of(model).steps(), model.num_levels - 1
    chain, template = (
        condition(factors.process_of(model), steps, prune),
        Template.of(model.levels[t]),
    )
    own = vector(model.levels[t])
    # The forms are whole numbers, and the members keep them.
    values = tf.stack([own, tf.where(own == tf.round(own), own, 1.2 * own)])

    def alone(j):
        below = chain.below(t)
        below = replace(below, process=below.process.with_level(t, template(values[j])))
        return below.extended(exact_block(below, steps[-1].rows(), t, prune))

    weights = tf.constant([0.5, 0.5], tf.float64)
    return Ensemble.of(chain, steps[-1], template, values, weights, prune), alone


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize("name", MODELS)
def test_a_member_is_the_exact_block_on_its_own_chain(name):
    def parts(chain):
        block, X = chain.blocks[-1], tf.constant(np.round(chain.blocks[-1].points.X, 1))
        at = chain.training_points(X, block.level)
        F = chain.features(at)
        spread = chain.between(at, F, at, F, full=True)
        return [block.L, block.w, block.log_density, *chain.alphas, chain.mean(at), spread]

    ensemble, alone = both_ways(MODELS[name](), prune=True)
    for j, (_, member) in enumerate(ensemble.chains()):
        all_close(parts(member), parts(alone(j)))
    assert np.ptp(ensemble.log_densities()) > 1e-3


def test_traced_members_have_the_gradients_of_their_own_chains():
    model = built(outputs=2, rho=[slanted()], priors=None)

    def density_and_gradient(shared):
        with tf.GradientTape() as tape:
            ensemble, alone = both_ways(model, prune=False)
            density = ensemble.log_densities()[1] if shared else alone(1).blocks[-1].log_density
        return [density, *tape.gradient(density, model.trainable_variables)]

    traced = tf.function(density_and_gradient, autograph=False)
    all_close(traced(True), density_and_gradient(False))


def linked(form, design="partly"):
    """A model whose link has a kernel term, and that term for inputs whose last column is u."""
    data = make_data(design=design)
    model = vf.CoKrigingGPR(data, **cases.options(rho=None))
    model.rho[0].assign(cases.RHO[0])
    link = model.levels[1]._link
    link.form.assign(form.value)
    link.variance.assign(0.6)
    link.lengthscales.assign([0.5, 0.7, 1.5])

    def term(A, B):
        a, b = ((Z[:, 2:] - data[0][1].mean()) / data[0][1].std() for Z in (A, B))
        K = reference.squared_exponential(0.6, [0.5, 0.7])(A[:, :2], B[:, :2])
        return K * (a * b.T if form is LinkForm.VARYING else np.exp(-((a - b.T) ** 2) / 4.5))

    return model, data, term


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize("form", [LinkForm.VARYING, LinkForm.NONLINEAR])
def test_a_link_is_a_kernel_term_in_the_lower_mean_whose_slope_carries_the_lower_doubt(form):
    model, data, term = linked(form)
    below, prior, X = reference.Exact(cases.prior(), data[:1]), cases.prior(), inputs(5)
    own = prior.kernels[1]

    def with_u(X):
        return np.c_[X, below.predict(X, 0)[0]]

    prior.kernels[1] = lambda A, B: own(A, B) + term(with_u(A), with_u(B))
    dense = reference.Exact(prior, data)
    close(model.log_marginal_likelihood(), dense.log_likelihood())

    alpha, step = np.linalg.solve(*dense.system())[len(data[0][0]) :, 0], np.array([0, 0, 1e-5])
    up, down = (alpha @ term(with_u(data[1][0]), with_u(X) + h) for h in (step, -step))
    mean, C = dense.posterior([reference.Values(X, 1), reference.Values(X, 0)])
    A = np.hstack([np.eye(5), np.diag((up - down) / 2e-5)])
    all_close(model.predict_f(X, full_cov=True), (mean[:5], [A @ C @ A.T]), 1e-6)
    close(model.predict_level_covariance(X, 0), np.diag(A @ C[:, 5:])[:, None], 1e-6)


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize("link", ["added", "asked for"])
def test_suggest_picks_a_run_that_helps_across_a_nonlinear_link(link):
    model = linked(LinkForm.NONLINEAR)[0]
    if link == "asked for":
        model = pair(link="nonlinear", kernels=None)[0]
    X = inputs(8)
    runs = vf.suggest(model, X, [np.inf, 1], batch_size=2)

    def variance_after(x):
        twin = copy.deepcopy(model)
        twin.update(x[None], model.predict_mean(x[None]))
        return np.mean(twin.predict_f(X)[1])

    assert variance_after(runs.X[0]) <= np.sort([variance_after(x) for x in X])[1]
    low, top = (model.predict_f(X, fidelity=t)[1] for t in (0, 1))
    assert np.all(model.predict_level_covariance(X, 0) ** 2 < low * top)


@pytest.mark.slow
def test_a_traced_loss_and_a_variable_posterior_follow_a_change_of_form():
    model, X = vf.CoKrigingGPR(make_data(), noise_variances=[0.01, 0.01]), inputs(5)

    def loss_and_gradient():
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        return [loss, *tape.gradient(loss, model.trainable_variables)]

    posterior = model.posterior("variable")
    traced, predict = tf.function(loss_and_gradient), tf.function(posterior.predict_f)
    first, _ = traced()[0], predict(X)
    for i, form in enumerate(KernelForm):
        model.kernels[0].form.assign(form.value)
        model.kernels[1].form.assign((i + 3) % 5)
        model.levels[1]._link.form.assign(i % 3)
        posterior.update_cache()
        assert traced()[0] != first
        all_close(traced(), loss_and_gradient())
        all_close(predict(X), model.posterior().predict_f(X))
