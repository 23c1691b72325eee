"""What users do with a model of fields."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import gpflow_vf as vf
from benchmarks.fields import seepage
from gpflow_vf._fields import training

from .cases import (
    X_TEST,
    coarse,
    error,
    fine,
    frame,
    quickly,
    sample,
    showcase,
    two_levels,
)


def plane(X, nodes=5):
    """A field of one mode."""
    return np.sin(3 * X[:, :1] + X[:, 1:2]) * np.linspace(1, 2, nodes)


def test_the_prediction_leaves_the_span_of_the_fine_runs():
    model, report = two_levels()
    runs, truth = sample()[1][1].reshape(6, -1), fine(X_TEST).reshape(40, -1)
    best_in_span = truth @ np.linalg.pinv(runs) @ runs
    mean, variance = (np.reshape(part, (40, -1)) for part in model.predict_f(X_TEST))
    assert error(mean, truth) < error(best_in_span, truth)
    assert np.mean(np.abs(mean - truth) <= 1.96 * np.sqrt(variance)) > 0.8
    assert report.levels[1].linked and report.error < report.error_alone / 3
    assert "14 x 5" in str(report) and report.seconds >= sum(t.seconds for t in report.levels)


def test_the_variance_is_small_at_a_run_and_grows_far_from_all():
    model, (X, Y) = two_levels()[0], sample()[1]
    at_runs, inside, outside = (np.mean(model.predict_f(Z)[1]) for Z in (X, X_TEST, X_TEST + 1))
    assert 5 * at_runs < inside < outside / 10
    assert error(model.predict_mean(X), Y) < error(model.predict_mean(X_TEST), fine(X_TEST)) / 3


def test_intervals_and_observations_follow_the_moments():
    model = two_levels()[0]
    mean, variance = model.predict_y(X_TEST[:2], fidelity=0)
    lower, upper = model.predict_interval(X_TEST[:2], 0.6827, fidelity=0)
    np.testing.assert_allclose([mean - lower, upper - mean], [np.sqrt(variance)] * 2, rtol=1e-3)


def test_samples_follow_the_seed_and_the_count():
    model = two_levels()[0]
    first, again, other = (model.predict_f_samples(X_TEST[:2], seed=s) for s in (1, 1, 2))
    assert first.shape == (2, 14, 5)
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_no_rows_give_no_fields():
    assert [part.shape for part in two_levels()[0].predict_f(X_TEST[:0])] == [(0, 14, 5)] * 2


def test_gradients_pass_through_inputs_and_coarse_fields():
    model, X = two_levels()[0], tf.constant(X_TEST[:2])
    low = tf.constant(coarse(X_TEST[:2]))
    with tf.GradientTape(persistent=True) as tape:
        tape.watch([X, low])
        plain = tf.reduce_sum(model.predict_mean(X))
        given = tf.reduce_sum(model.predict_f_given_low(X, low)[0])
    step = np.sum(model.predict_mean(X + 1e-4) - model.predict_mean(X - 1e-4)) / 2e-4
    assert np.sum(tape.gradient(plain, X)) == pytest.approx(step, rel=1e-3)
    step = np.sum(model.predict_f_given_low(X, low + 1)[0]) - given.numpy()
    assert np.sum(tape.gradient(given, low)) == pytest.approx(step)


@pytest.mark.slow
def test_a_graph_predicts_and_draws_for_any_number_of_rows():
    model, X = quickly(sample())[0], X_TEST[:3]

    @tf.function(input_signature=[tf.TensorSpec([None, 2], tf.float64)])
    def predict(X):
        return (
            *model.predict_f(X),
            model.predict_f(X, True)[1],
            model.predict_f_samples(X, 2, False, seed=0),
        )

    for found, expected in zip(predict(X), predict.python_function(X), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_failed_coarse_field_falls_back_to_the_plain_prediction():
    model, X = two_levels()[0], X_TEST[:2]
    low = coarse(X)
    whole, plain = np.array(model.predict_f_given_low(X, low)), np.array(model.predict_f(X))
    low[1, 2, 0] = np.nan
    with pytest.warns(RuntimeWarning, match="1 of 2 rows"):
        found = np.array(model.predict_f_given_low(X, low.reshape(2, -1)))
    np.testing.assert_allclose(found, np.stack([whole[:, 0], plain[:, 1]], axis=1))


@pytest.mark.slow
def test_a_blackbox_nests_the_design_and_is_run_once_per_batch():
    calls, ((X, Y), high) = [], sample()

    def solver(X):
        calls.append(len(X))
        return coarse(X)

    model, report = quickly([(X[4:], Y[4:]), high], solver)
    assert calls == [4] and report.levels[0].runs == 24
    found = model.predict_f(X_TEST)
    assert calls == [4, 40]
    np.testing.assert_array_equal(found, model.predict_f_given_low(X_TEST, coarse(X_TEST)))
    np.testing.assert_array_equal(model.predict_mean(X_TEST, fidelity=0), coarse(X_TEST))
    np.testing.assert_array_equal(model.leave_one_out(), model.leave_one_out(all_levels=True))


@pytest.mark.slow
def test_an_unnested_design_and_a_nystrom_level():
    (X, _), _ = sample(sizes=(60, 6))
    model, report = quickly(
        [(X[6:], plane(X[6:])), (X[:6], 2 * plane(X[:6], 9))], num_base_points=30
    )
    assert isinstance(model._terms[0].models[0], vf.NystromCoKriging)
    assert report.error == pytest.approx(report.levels[1].error_given_below)
    assert error(model.predict_mean(X_TEST), 2 * plane(X_TEST, 9)) < 0.02


def test_a_useless_coarse_level_changes_nothing():
    (X, _), _ = sample()
    high = (X[:10], plane(X[:10]))
    model, report = quickly([(X, np.random.default_rng(0).normal(size=(24, 2))), high])
    assert "level 1 ignores level 0" in str(report)
    np.testing.assert_array_equal(model.predict_f(X_TEST), quickly([high])[0].predict_f(X_TEST))


@pytest.mark.slow
def test_an_update_equals_a_fit_of_all_runs_and_leaves_the_levels_below():
    low, (X, Y) = sample(sizes=(24, 8))
    model = copy.deepcopy(two_levels()[0])
    below = model._terms[0]
    model.update(X[6:], Y[6:])
    assert model._terms[0] is below
    fresh = vf.FieldCoKriging([low, (X, Y)])
    fresh.fit(search=False)
    found, expected = (m.predict_f_given_low(X_TEST, coarse(X_TEST)) for m in (model, fresh))
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_an_interrupted_update_leaves_the_model_as_it_was(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    model = pickle.loads(pickle.dumps(two_levels()[0]))
    monkeypatch.setattr(training, "fit_level", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.update(X_TEST[:1], fine(X_TEST[:1]))
    np.testing.assert_allclose(model.leave_one_out(), two_levels()[0].leave_one_out(), atol=1e-9)


def test_failed_runs_masked_nodes_and_constant_nodes(tmp_path):
    X = sample()[0][0][:12]
    low, high = plane(X), 2 * plane(X[:7], 6)
    clean = quickly([(X[:11], low[:11, 1:]), (X[:5], high[:5, 2:])])[0]
    low[:, 0], low[11], high[:, 0], high[:, 1], high[5], high[6, 3] = (
        (np.nan,) * 3 + (0.1,) + (np.nan,) * 2
    )
    np.save(tmp_path / "low.npy", low)
    stored = np.load(tmp_path / "low.npy", mmap_mode="r")
    with pytest.warns(UserWarning, match=r"1 at level 0 \(the first is run 11\), 2 at level 1"):
        model, report = quickly([(X, stored), (X[:7], np.ma.masked_invalid(high))])
    assert np.shares_memory(model._runs.fields[0].values, stored)
    assert [(t.runs, t.failed_runs) for t in report.levels] == [(11, 1), (5, 2)]
    mean, variance = map(np.array, model.predict_f(X_TEST))
    assert np.isnan([mean[:, 0], variance[:, 0]]).all()
    assert (mean[:, 1] == 0.1).all() and (variance[:, 1] == 0).all()
    np.testing.assert_allclose(mean[:, 2:], clean.predict_mean(X_TEST), atol=1e-4)
    given = model.predict_f_given_low(X_TEST, plane(X_TEST) * [np.nan, 1, 1, 1, 1])[0]
    np.testing.assert_allclose(given[:, 2:], 2 * plane(X_TEST, 6)[:, 2:], atol=1e-4)
    assert np.isfinite(model.leave_one_out()[0][:, 1:]).all()


@pytest.mark.parametrize("shape", [(), (1,), (2, 1, 3)])
def test_any_shape_over_a_constant_level(shape):
    X = sample()[0][0][:10]
    Y = plane(X, int(np.prod(shape))).reshape(10, *shape)
    model, report = quickly([(X, np.ones((10, 4))), (X.tolist(), Y.tolist())])
    assert [t.modes for t in report.levels] == [0, 1]
    np.testing.assert_allclose(model.predict_mean(X), Y, atol=0.01)
    assert model.predict_f(X[:2], True, True)[1].shape == (2, *shape, 2, *shape)
    assert (model.predict_f_samples(X[:2], 3, fidelity=0).numpy() == np.ones((3, 2, 4))).all()


def test_words_and_an_input_that_the_coarse_level_lacks():
    model, X = showcase(), frame(X_TEST[[0, 0]], ["thin", "thick"])
    assert model.categories == {2: ("thick", "thin")} and model._terms[1].coupling is not None
    thin, thick = model.predict_mean(X[["kind", "b", "a"]]).numpy()
    np.testing.assert_allclose(thick - thin, [[1, 1], [1, 1], [np.nan, 1]], atol=0.1)
    np.testing.assert_array_equal(*(model.predict_f(X.assign(b=b), fidelity=0) for b in (0, 1)))
    with pytest.raises(ValueError, match="known categories are 'thick', 'thin'"):
        model.predict_f(X.assign(kind="wide"))


@pytest.mark.slow
def test_rounded_inputs_are_still_nested_and_frames_of_nodes_go_by_name():
    X = sample()[0][0][:8]
    low = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 2)), columns=["p", "q"])
    model, report = quickly([(X, low), (X[:6].astype(np.float32), 3 * low[:6])])
    assert report.levels[1].error_given_below < 1e-4
    mean, _ = model.predict_f_given_low(X[6:], low[6:][["q", "p"]])
    np.testing.assert_allclose(mean, 3 * low[6:], atol=1e-4)


def test_an_input_can_be_taken_by_its_logarithm():
    X = np.geomspace(1, 1e6, 12)[:, None]
    model, _ = quickly([(X, np.sin(np.log(X) / 3) * [1, 2])], log_inputs=[0])
    np.testing.assert_allclose(
        model.predict_mean([[7.0]])[0], np.sin(np.log(7) / 3) * np.r_[1, 2], atol=0.01
    )


@pytest.mark.slow
def test_a_default_fit_needs_the_coarse_field_where_many_random_inputs_drive_it():
    X = np.random.default_rng(0).random((70, 12))
    low, high = seepage(X, 40), seepage(X, 150)
    model = vf.FieldCoKriging([(X[:9], low[:9]), (X[:9], high[:9])])
    assert model.fit().levels[1].linked
    mean, variance = model.predict_f_given_low(X[9:], low[9:])
    assert error(mean, high[9:]) < error(model.predict_mean(X[9:]), high[9:]) / 5
    assert np.mean(np.abs(mean - high[9:]) <= 1.96 * np.sqrt(variance)) > 0.8


def test_repeated_runs_do_not_hide_what_the_modes_miss():
    X = X_TEST[[0, 0, 1, 2, 3, 1, 2, 3]]
    Y = fine(X_TEST[:4]).reshape(4, -1)
    (term,) = quickly([(X, fine(X))])[0]._terms
    missed = []
    for run in range(4):
        first, *others = np.delete(Y, run, axis=0)
        span = np.array(others) - first
        missed.append((Y[run] - first) @ (np.eye(70) - np.linalg.pinv(span) @ span))
    expected = np.mean(np.square(missed), axis=0)
    np.testing.assert_allclose(np.sum(term.leftover**2, axis=0), expected, atol=1e-9)


def test_a_list_of_masked_fields_keeps_its_masks():
    X = X_TEST[:4]
    listed = [np.ma.masked_equal([1.0, -999.0, x], -999.0) for x in X[:, 0]]
    model = vf.FieldCoKriging([(X, listed)])
    assert model._mesh(0).masked.tolist() == [False, True, False]
    with pytest.warns(UserWarning, match="count as failed"):
        model.update(X_TEST[4:5], [np.ma.masked_equal([-999, -999, 2], -999)])
    model, low = two_levels()[0], list(np.ma.masked_greater(coarse(X), 0.9))
    with pytest.warns(RuntimeWarning, match="4 of 4 rows"):
        np.testing.assert_array_equal(model.predict_f_given_low(X, low), model.predict_f(X))


def test_coarse_fields_can_be_a_mapped_file_of_single_precision(tmp_path):
    model, X = two_levels()[0], X_TEST[:2]
    np.save(tmp_path / "low.npy", coarse(X).astype(np.float32))
    found, expected = (
        model.predict_f_given_low(X, np.load(tmp_path / "low.npy", mode)) for mode in ("r", None)
    )
    np.testing.assert_array_equal(found, expected)


def test_intervals_and_samples_have_slopes_where_something_is_certain():
    def solver(X):
        return tf.sin(3 * X[:, :1] + X[:, 1:]) * np.linspace(1, 2, 5)

    runs, X = sample()[0][0][:8], tf.constant(X_TEST[:2])
    high = plane(runs[:6], 4) * [0, 1, 1, 1] + 0.01 * runs[:6, 1:] ** 2 * [0, 1, 0, 0]
    model, report = quickly([(runs, plane(runs)), (runs[:6], high)], solver)
    assert report.levels[1].linked
    for predict in (
        lambda X: model.predict_interval(X)[1],
        lambda X: model.predict_f_samples(X, 2, False, seed=0),
        lambda X: model.predict_f_samples(X, 2, seed=0, fidelity=0),
    ):
        with tf.GradientTape() as tape:
            tape.watch(X)
            total = tf.reduce_sum(predict(X))
        step = np.sum(predict(X + 1e-4) - predict(X - 1e-4)) / 2e-4
        assert np.sum(tape.gradient(total, X)) == pytest.approx(step, rel=1e-3)


def spoilt(value, index):
    low, (X, Y) = sample()
    Y[index] = value
    return [low, (X, Y)]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (sample()[0], "list of .X, Y. pairs"),
        ([], "list of .X, Y. pairs"),
        ([(X_TEST, fine(X_TEST[:5]))], "X has 40 rows but Y has 5"),
        ([(X_TEST[:3], [[1, 2], [3], [4, 5]])], "rows differ in length"),
        ([(X_TEST[:3], np.zeros((3, 0)))], "one field per run"),
        (sample(sizes=(9, 2)), "Level 1 has 2 runs"),
        ([sample()[0], (X_TEST[[0] * 3], fine(X_TEST[:3]))], "level 1 .* the same inputs"),
        (spoilt(np.nan, ...), "Level 1 has 0 runs"),
        (spoilt(np.inf, (4, 1, 2)), "infinite value in run 4, at node 7"),
        (spoilt(np.nan, (range(5), range(5))), "5 of 6 runs have NaN.*Fill those nodes"),
    ],
)
def test_bad_data_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        vf.FieldCoKriging(data)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda m: m.predict_f_given_low(X_TEST, fine(X_TEST)), ValueError, r"\['runs', 9, 3\]"),
        (lambda m: m.predict_f_given_low(X_TEST, coarse(X_TEST[:1])), ValueError, "1 fields"),
        (lambda m: m.update(X_TEST[:1], fine(X_TEST)[0]), ValueError, r"Y\[None\]"),
        (lambda m: m.update(X_TEST[:1], fine(X_TEST[:2])), ValueError, "X has 1 rows"),
        (lambda m: m.predict_f(X_TEST[None]), ValueError, "plain table"),
        (lambda m: m.predict_f(X_TEST, fidelity=2), ValueError, "from 0 .lowest. to 1"),
        (lambda m: m.predict_interval(X_TEST, 95), ValueError, "probability"),
        (lambda m: m.predict_f(np.zeros((10**5, 2)), True), MemoryError, "predict_f_samples"),
        (lambda m: m.predict_f(np.zeros((10**4, 2)), True, True), MemoryError, "Leave out"),
        (lambda m: m.predict_f_samples(np.zeros((10**6, 2))), MemoryError, "full_cov=False"),
        (lambda m: vf.FieldCoKriging(sample()).predict_f(X_TEST), RuntimeError, "Call fit"),
        (lambda m: vf.FieldCoKriging(sample(), "solver"), TypeError, "must be a function"),
        (lambda m: vf.FieldCoKriging(sample()[:1], coarse), ValueError, "two levels"),
        (
            lambda m: vf.FieldCoKriging([sample(seed=1)[0], sample()[1]], fine),
            ValueError,
            "result has",
        ),
    ],
)
def test_bad_calls_are_refused(call, kind, message):
    with pytest.raises(kind, match=message):
        call(two_levels()[0])
