"""The modes, the link and the moments, against dense NumPy."""

import numpy as np
import pytest

from gpflow_vf._fields import modes, validation
from gpflow_vf._fields.link import Pairs, Regression, Setting

from .cases import X_TEST, coarse, middle, sample, three_levels, two_levels

rng = np.random.default_rng


def svd_modes(Y, count):
    return np.linalg.svd(Y - Y.mean(axis=0), full_matrices=False)[2][:count]


@pytest.mark.parametrize("shape", [(7, 30), (30, 7), (45, 20)])
def test_the_modes_and_what_they_miss_are_those_of_an_svd(shape, monkeypatch):
    monkeypatch.setattr(modes, "_VALUES_PER_BLOCK", 100)
    Y = 1000 + rng(0).normal(size=shape) * 0.8 ** np.arange(shape[1])
    found, V, A = modes.Components.of(Y), svd_modes(Y, 3), Y - Y.mean(axis=0)
    np.testing.assert_allclose(found.coefficients[:, :3] @ found.modes[:3], A @ V.T @ V, atol=1e-9)
    assert found.rests[3] == pytest.approx(np.sum((A - A @ V.T @ V) ** 2) / len(Y))

    folds, expected = len(Y) if len(Y) < 40 else 10, []
    for fold in range(folds):
        held = np.arange(len(Y)) % folds == fold
        V, A = svd_modes(Y[~held], 3), Y[held] - Y[~held].mean(axis=0)
        expected.append(A - A @ V.T @ V)
    np.testing.assert_allclose(found.missed(3), np.vstack(expected), atol=1e-9)


def test_runs_beyond_those_that_give_the_modes_are_projected_too(monkeypatch):
    monkeypatch.setattr(modes, "_RUNS_FOR_MODES", 10)
    Y = rng(0).normal(size=(50, 4)) @ rng(1).normal(size=(4, 30))
    found = modes.Components.of(Y)
    assert len(found.modes) == 4
    np.testing.assert_allclose(found.centre + found.coefficients @ found.modes, Y, atol=1e-10)


@pytest.mark.parametrize("count", [5, 200])
def test_patterns_keep_the_errors_variance_and_correlation(count):
    errors = rng(0).normal(size=(count, 3)) @ [[1, 1, 0], [0, 0.2, 0], [0, 0, 0]]
    C, F = errors.T @ errors / count, modes.patterns(errors)
    assert len(F) <= modes.MOST_MODES
    np.testing.assert_allclose(np.diag(F.T @ F), np.diag(C))
    np.testing.assert_allclose(F.T @ F, C, rtol=0.03)


def random_pairs(n=7):
    x = rng(0).random(n)
    U, Y = rng(1).normal(3, 1, (n, 12)), rng(2).normal(5, 1, (n, 9))
    return Pairs(U, Y, U, np.exp(-((x[:, None] - x) ** 2) / 0.1) / n, False)


def dense_kriging(pairs, setting, rows, sources, held):
    """Each fine node by ordinary kriging, with its whole kernel written out."""
    n, A = len(pairs.fine), pairs.coarse - pairs.coarse[rows].mean(axis=0)
    shared = setting.whole * A @ A.T / np.sum(A[rows] ** 2) + setting.smooth * pairs.kernel
    means = []
    for y, own in zip(pairs.fine.T, sources, strict=True):
        K = shared + setting.white * np.eye(n) / n
        if len(own):
            K = K + A[:, own] @ A[:, own].T / np.sum(A[rows][:, own] ** 2)
        ones = np.ones((len(rows), 1))
        system = np.block([[K[np.ix_(rows, rows)], ones], [ones.T, 0]])
        means.append(
            np.c_[K[np.ix_(held, rows)], np.ones(len(held))]
            @ np.linalg.solve(system, np.r_[y[rows], 0])
        )
    return np.transpose(means)


@pytest.mark.parametrize(
    "setting", [Setting(3, 0.5, 0.2, 0.01), Setting(0, 1, 0, 0.1), Setting(8, 0, 1, 1e-6)]
)
def test_the_link_and_the_smooth_part_are_the_posterior_mean(setting):
    pairs, rows, held = random_pairs(), np.array([0, 2, 3, 4, 6]), np.array([1, 5])
    regression = Regression(pairs, rows)
    link = regression.link(setting)
    mapped = link(pairs.coarse).numpy()
    found = mapped[held] + regression.smoother(setting, held) @ (pairs.fine - mapped)[rows]
    expected = dense_kriging(pairs, setting, rows, link.sources.T, held)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_the_shifts_turn_errors_under_the_final_link_into_those_of_a_link_learnt_anew(monkeypatch):
    pairs, setting = random_pairs(), Setting(2, 0.5, 0.2, 0.01)
    monkeypatch.setattr(validation, "Setting", lambda: setting)
    monkeypatch.setattr(validation, "_CHOICES", {"sources": (2,)})
    link, _, shifts = validation.learnt(pairs)
    mapped = link(pairs.coarse).numpy()
    for i in range(7):
        rows = np.delete(np.arange(7), i)
        A, B = (Y[rows] - Y[rows].mean(axis=0) for Y in (pairs.coarse, pairs.fine))
        sources = Regression(pairs, rows).sources(np.arange(9), 2)
        closeness = np.abs(np.corrcoef(B.T, A.T)[:9, 9:])
        assert np.mean(closeness.argmax(axis=1) == sources[:, 0]) > 0.6  # the tree is approximate
        smooth = Regression(pairs, rows).smoother(setting, [i]) @ (pairs.fine - mapped)[rows]
        expected = dense_kriging(pairs, setting, rows, sources, [i])
        np.testing.assert_allclose(mapped[i] + smooth - shifts[i], expected, atol=1e-9)


def test_novelty_has_the_deviations_and_correlations_of_a_linear_process():
    pairs, rows = random_pairs(), np.arange(4)
    A = pairs.coarse - pairs.coarse[rows].mean(axis=0)
    K = A @ A.T + 0.1 * np.sum(A[rows] ** 2) / 7 * np.eye(7)
    C = K[4:, 4:] - K[4:, :4] @ np.linalg.solve(K[:4, :4], K[:4, 4:])
    novelty, sd = Regression(pairs, rows).novelty(Setting(white=0.1)), np.sqrt(np.diag(C))
    np.testing.assert_allclose(novelty(pairs.coarse[4:], False), sd)
    np.testing.assert_allclose(novelty(pairs.coarse[4:], True), C / np.sqrt(np.outer(sd, sd)))


def test_a_shuffled_and_rescaled_mesh_is_found_from_far_fewer_runs_than_nodes():
    U, new = np.split(rng(0).normal(size=(20, 300)), [10])
    order, factors = rng(1).permutation(300), rng(2).choice([-3.0, 0.5, 100.0], 300)
    link, _, shifts = validation.learnt(
        Pairs(U, U[:, order] * factors + 7, U, np.eye(10) / 10, False)
    )
    np.testing.assert_allclose(link(new), new[:, order] * factors, atol=1e-5)
    assert np.abs(shifts).max() < 1e-5


def test_on_one_mesh_a_node_follows_itself_first_and_once():
    U, Y = rng(0).normal(size=(2, 6, 8))
    sources = Regression(Pairs(U, Y, U, np.eye(6), True), np.arange(6)).sources(np.arange(8), 8)
    assert sources[:, 0].tolist() == list(range(8))
    assert np.sort(sources).tolist() == [list(range(8))] * 8


def dense_moments(model, X, top, given=None):
    """The mean [N, M] and covariance [N, M, N, M], a level at a time, by the bands' own methods."""
    mean = covariance = None
    for t, term in enumerate(model._terms[: top + 1]):
        c, C = zip(*(band.predict_y(X, full_cov=True) for band in term.models), strict=True)
        c, C = np.hstack(c), np.concatenate(C)
        errors = term.floor * np.eye(len(X)) + term.gain * C.sum(axis=0)
        own = np.einsum("kab,km,kp->ambp", C, term.modes, term.modes)
        own += np.einsum("ab,mp->ambp", errors, term.leftover.T @ term.leftover)
        if t:
            L = term.coupling.link.decoder.T @ term.coupling.link.encoder
            for sources, weights in zip(
                term.coupling.link.sources, term.coupling.link.weights, strict=True
            ):
                L[np.arange(len(L)), sources] += weights
            shifts, novelty = term.coupling.shifts, term.coupling.novelty(mean, True)
            own += np.einsum("ab,mp->ambp", novelty, shifts.T @ shifts / len(shifts))
            own += np.einsum("mc,acbd,pd->ambp", L, covariance, L, optimize=True)
        mean, covariance = term.centre + c @ term.modes + (mean @ L.T if t else 0), own
        if given and given[0] == t:
            mean, covariance = given[1].reshape(len(X), -1), 0 * covariance
    return mean, covariance


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * np.abs(expected).max())


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize("top", [0, 1, 2])
def test_every_form_of_the_covariance_at_every_level(top):
    model, X, shape = three_levels()[0], X_TEST[:3], [(9, 3), (11, 4), (14, 5)][top]
    mean, C = dense_moments(model, X, top)
    forms = {
        (False, False): np.einsum("amam->am", C).reshape(3, *shape),
        (True, False): np.einsum("ambm->mab", C).reshape(*shape, 3, 3),
        (False, True): np.einsum("amap->amp", C).reshape(3, *shape, *shape),
        (True, True): C.reshape(3, *shape, 3, *shape),
    }
    for flags, expected in forms.items():
        found = model.predict_f(X, *flags, fidelity=top)
        assert found[1].shape == expected.shape
        close(found[0], mean.reshape(3, *shape))
        close(found[1], expected)
    close(model.predict_mean(X, fidelity=top), mean.reshape(3, *shape))


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize("level", [0, 1])
def test_a_given_field_is_carried_up_from_the_level_of_its_shape(level):
    model, X = three_levels()[0], X_TEST[:3]
    low = (coarse, middle)[level](X)
    mean, C = dense_moments(model, X, 2, (level, low))
    found = model.predict_f_given_low(X, low, True, True)
    close(found[0], mean.reshape(3, 14, 5))
    close(found[1], C.reshape(3, 14, 5, 3, 14, 5))


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize("full_cov", [True, False])
def test_samples_have_the_covariance_between_nodes_and_between_rows(full_cov):
    model, X = two_levels()[0], np.array([[0.9, 0.9], [0.93, 0.9]])
    mean, C = dense_moments(model, X, 1)
    C = (C if full_cov else C * np.eye(2)[:, None, :, None]).reshape(140, 140)
    samples = model.predict_f_samples(X, 20_000, full_cov, seed=0).numpy().reshape(20_000, 140)
    sd = np.sqrt(np.diag(C))
    assert np.abs((samples.mean(axis=0) - mean.ravel()) / sd).max() < 0.04
    assert np.abs((np.cov(samples.T) - C) / np.outer(sd, sd)).max() < 0.05


def test_leaving_out_gives_the_errors_of_the_report():
    (model, report), Y = two_levels(), sample()[1][1]
    spread, top = np.sum((Y - Y.mean(axis=0)) ** 2), report.levels[1]
    for all_levels, expected in ((True, top.error), (False, top.error_given_below)):
        mean, variance = model.leave_one_out(all_levels=all_levels)
        assert mean.shape == variance.shape == Y.shape
        assert np.sqrt(np.sum((mean - Y) ** 2) / spread) == pytest.approx(expected)
        assert 0.3 < np.sqrt(np.sum(variance) / np.sum((mean - Y) ** 2)) < 3
