"""The search's NumPy likelihood, against autodiff and against dense algebra."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import kernels
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import gpflow_vf as vf
from gpflow_vf._fitting import terms
from gpflow_vf._fitting.candidates import Candidate
from gpflow_vf._fitting.likelihood import Likelihood, Sample
from gpflow_vf._fitting.search import polish
from gpflow_vf._fitting.space import Form, Space
from gpflow_vf._models import encoded, factors
from gpflow_vf._prior.forms import KernelForm, LinkForm
from gpflow_vf._prior.process import Points

KERNELS = {
    "squared exponential": lambda: kernels.SquaredExponential(active_dims=[0, 2]),
    "Matern 5/2": lambda: kernels.Matern52(lengthscales=np.ones(3)),
    "Matern 3/2": lambda: kernels.Matern32(lengthscales=np.ones(3)),
    "polynomial": lambda: kernels.Polynomial(3, variance=np.ones(3)) + kernels.Linear(),
    "additive": lambda: kernels.Sum([kernels.Matern52(active_dims=[d]) for d in range(3)]),
    "nested": lambda: (kernels.RBF() + kernels.Constant()) * kernels.Linear() + kernels.White(),
}
FORMS = [
    Form(kernel, link)
    for kernel, link in zip(KernelForm, [*LinkForm, None, LinkForm.NONLINEAR], strict=True)
]


def setting(outputs=1, **options):
    """A model of two unnested levels, the space of its top level, and that level's sample."""
    rng = np.random.default_rng(outputs)
    data = [(rng.random((n, 3)), rng.standard_normal((n, outputs))) for n in (12, 7)]
    model = vf.CoKrigingGPR(data, noise_variances=[0.1, 0.1], **options)
    space = Space(model.levels[1], encoded.sizes_of(model)[1], [])
    sample = Sample.of(factors.chain_of(model).below(1), model._state.dataset.levels[1][:], 1)
    return model, space, sample, space.read() + 0.5 * rng.standard_normal(space.size)


def assert_rows_match_autodiff(term, matrix, z):
    """`matrix` is the same kernel in TensorFlow."""
    K, rows = term(z)
    rng, position = np.random.default_rng(0), tf.constant(z)
    M, weights = rng.standard_normal(K.shape), rng.standard_normal(len(K))
    with tf.GradientTape() as tape:
        tape.watch(position)
        expected = matrix(position)
        total = tf.reduce_sum(weights[:, None] * M * expected)
    out = np.zeros((len(K), len(z)))
    rows(M, out)
    assert_allclose(K, expected, rtol=1e-9)
    assert_allclose(weights @ out, tape.gradient(total, position), rtol=1e-7, atol=1e-9)


def assert_gradient_matches_differences(loss, z):
    steps = 1e-5 * np.eye(len(z))[loss.active]
    expected = [(loss.value(z + h).loss - loss.value(z - h).loss) / 2e-5 for h in steps]
    _, gradient, curvature = loss.expansion(z)
    assert_allclose(gradient[loss.active], expected, rtol=1e-5, atol=1e-6)
    assert np.linalg.eigvalsh(curvature).min() > 0


@pytest.mark.parametrize("name", KERNELS)
def test_the_terms_of_gpflows_kernels_match_autodiff(name):
    model, space, sample, z = setting(kernels=[None, KERNELS[name]()])
    term, X = terms.of_kernel(model.kernel, space.at, sample.rows.X), sample.rows.X
    assert_rows_match_autodiff(term, lambda z: space.at.decoder(z).kernel(X), z)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_the_terms_of_each_form_match_autodiff(form):
    model, space, sample, z = setting()
    X, u = sample.rows.X, sample.mu
    parts = [terms.of_kernel(model.kernel, space.at, X, form.kernel)]
    if form.link:
        parts.append(terms.of_link(model.levels[1]._link, form.link, space.at, X, u))

    def matrix(z):
        level = space.at.decoder(z)
        level.kernel.form, level._link.form = int(form.kernel), int(form.link or 0)
        process = factors.process_of(model).with_level(1, level)
        points = Points(tf.constant(X), {1: None}, lower={1: tf.constant(u)})
        assert_allclose(process.variance(points), np.diag(K := process.covariance(points)))
        return K

    assert_rows_match_autodiff(terms.total(parts), matrix, z)


@pytest.mark.parametrize("marginal", [False, True])
@pytest.mark.parametrize(
    ("form", "outputs"), [*((form, 1) for form in FORMS), (FORMS[0], 5)], ids=str
)
def test_the_gradient_matches_differences(form, outputs, marginal):
    _, space, sample, z = setting(outputs)
    assert_gradient_matches_differences(Likelihood(space, form, sample, marginal), z)


def test_all_that_has_no_closed_form_goes_through_tensorflow():
    model, space, sample, z = setting(
        kernels=[None, kernels.RationalQuadratic()],
        mean_functions=[None, gpflow.functions.Linear(np.ones((3, 1)))],
        rho=[gpflow.functions.Linear(np.ones((3, 1)))],
        priors={"noise": tfp.distributions.Gamma(2.0, 3.0)},
    )
    loss = Likelihood(space, space.plain, sample, marginal=False)
    assert_gradient_matches_differences(loss, z)
    space.write(loss.form, z, None)
    gpflow.set_trainable(model.levels[0], False)
    expected = factors.chain_of(model).blocks[1].log_density + model.log_prior_density()
    assert -loss.value(z).loss == pytest.approx(float(expected))


def test_each_form_of_a_bounded_default_kernel_is_that_form():
    model, free, sample, z = setting()
    expected = [Likelihood(free, f, sample, False).value(free.read()).quadratic for f in FORMS]
    old = model.kernel.variance
    floored = gpflow.utilities.positive(lower=1e-9)
    model.kernel.variance = gpflow.Parameter(old.numpy(), transform=floored, prior=old.prior)
    space = Space(model.levels[1], encoded.sizes_of(model)[1], [])
    losses = [Likelihood(space, form, sample, marginal=False) for form in FORMS]
    assert_allclose([loss.value(space.read()).quadratic for loss in losses], expected, rtol=1e-6)
    assert_gradient_matches_differences(losses[KernelForm.ADDITIVE], z)


def one_level(rows=15):
    rng = np.random.default_rng(0)
    X = rng.random((rows, 2))
    y = np.sin(5 * X[:, 0]) + 0.1 * rng.standard_normal(rows)
    kernel = kernels.SquaredExponential(2.0, [0.4, 0.4])
    model = vf.CoKrigingGPR([(X, y)], kernels=[kernel], noise_variances=[0.01], normalize=False)
    correlation = np.exp(-((X[:, None] - X) ** 2).sum(axis=2) / 0.32)
    return (
        model,
        Sample.of(factors.chain_of(model).below(0), model._state.dataset.levels[0][:], 0),
        correlation,
    )


def test_rows_are_left_out_and_held_out_as_in_dense_algebra():
    model, sample, correlation = one_level()
    gpflow.set_trainable(model.mean_function, False)
    space = Space(model.levels[0], encoded.sizes_of(model)[0], [])
    loss, z = Likelihood(space, space.plain, sample, marginal=False), space.read()
    K, y = 2 * correlation + 0.01 * np.eye(15), sample.rows.Y
    errors = [
        y[i] - K[i, rest] @ np.linalg.solve(K[np.ix_(rest, rest)], y[rest])
        for i, rest in enumerate(~np.eye(15, dtype=bool))
    ]
    assert_allclose(loss.left_out(z).errors, errors, rtol=1e-6)
    assert_allclose(loss.left_out(z).variances, 1 / np.diag(np.linalg.inv(K)), rtol=1e-6)
    weights = np.linalg.solve(K[:11, :11], K[:11, 11:]).T
    held_out = loss.held_out(z, None, 11)
    assert_allclose(held_out.errors, y[11:] - weights @ y[:11], rtol=1e-6)
    assert_allclose(held_out.variances, np.diag(K[11:, 11:] - weights @ K[:11, 11:]), rtol=1e-6)


def test_the_evidence_matches_quadrature():
    model, sample, correlation = one_level(40)
    gpflow.set_trainable(model, False)
    gpflow.set_trainable([model.kernel.variance, model.mean_function], True)
    space = Space(model.levels[0], encoded.sizes_of(model)[0], [])
    loss = Likelihood(space, space.plain, sample, marginal=True)
    evidence = Candidate.of(loss, polish(loss, space.read(), 1e-3)).evidence

    of_mean = float(model.mean_function.c.prior.scale) ** 2
    logs, y = np.linspace(-6, 6, 121), sample.rows.Y[:, 0]
    densities = [
        multivariate_normal.pdf(y, cov=np.exp(z) * correlation + 0.01 * np.eye(40) + of_mean)
        for z in logs
    ]
    expected = np.log(0.1 * np.sum(densities * model.kernel.variance.prior.prob(np.exp(logs))))
    assert evidence == pytest.approx(expected, abs=0.2)
