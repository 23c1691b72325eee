"""`export_saved_model`, checked without gpflow_vf and without Python."""

import functools
import json
import shutil
import subprocess
import sys
from pathlib import Path

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from tensorflow.core.protobuf.config_pb2 import CallableOptions
from tensorflow.core.protobuf.saved_model_pb2 import SavedModel

import gpflow_vf as vf

from .. import showcase
from ..toy import X_TEST, assert_same, build, low, moments, sample, two_low

HERE = Path(__file__).parent / "serving"
NAMES = (*(name for name in showcase.BUILDERS if name not in ("words", "groups")), "averaged")
SIGNATURES = ("mean", "interval", "gradient", "given_low")
each_export = pytest.mark.parametrize("name", NAMES)
# Training inputs take another branch of the covariance than new ones do.
X = np.vstack([X_TEST[:6], sample()[0][0][:2], sample()[1][0][:2]])


@functools.cache
def source(name):
    if name == "averaged":
        return build("exact").averaged_posterior(num_draws=3)
    return showcase.build(name)


def low_values(name):
    Y = two_low(X) if name in ("nystrom", "per_output") else low(X)[:, None]
    Y[1] = np.nan
    return Y


def without_blackbox(name, X, **options):
    """A missing low value gives plain co-kriging, which is what the export can do on its own."""
    Y = np.full((len(X), low_values(name).shape[1]), np.nan)
    return np.array(source(name).predict_f_given_low(X, Y, **options))


pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Y_low gave NaN")]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("exports")
    return {name: vf.export_saved_model(source(name), root / name) for name in NAMES}


@pytest.fixture(scope="module")
def served(folders):
    request = {
        str(folder): {"x": X.tolist(), "y_low": low_values(name).tolist()}
        for name, folder in folders.items()
    }
    output = json.loads(run([sys.executable, HERE / "predict.py"], json.dumps(request)))
    return {name: output[str(folder)] for name, folder in folders.items()}


def run(command, text=""):
    result = subprocess.run(command, input=text, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    return result.stdout


def stacked(outputs):
    assert set(outputs) == {"mean", "variance"}
    return np.array([outputs["mean"], outputs["variance"]])


def meta_graph(folder):
    return SavedModel.FromString((folder / "saved_model.pb").read_bytes()).meta_graphs[0]


@each_export
def test_a_process_without_gpflow_predicts_the_same(name, served):
    outputs, expected = served[name], without_blackbox(name, X)
    assert_same(stacked(outputs["serving_default"]), expected)
    given = np.array(source(name).predict_f_given_low(X, low_values(name)))
    assert_same(stacked(outputs["predict_given_low"]), given)
    for signature in ("predict_mean", "predict_gradient"):
        assert_allclose(outputs[signature]["mean"], expected[0], rtol=1e-7, atol=1e-7)
    if name not in showcase.SOLVERS:
        ends = [outputs["predict_interval"][key] for key in ("lower", "upper")]
        assert_allclose(ends, source(name).predict_interval(X), rtol=1e-5, atol=1e-5)


@each_export
def test_gradients_agree_with_finite_differences(name, served):
    new = X[:6]  # shared noise makes the mean jump at a training input
    ends = [[without_blackbox(name, new + h)[0] for h in (d, -d)] for d in 1e-5 * np.eye(2)]
    expected = np.stack([(up - down) / 2e-5 for up, down in ends], axis=-1)
    actual = np.array(served[name]["predict_gradient"]["gradient"])
    assert_allclose(actual[:6], expected, atol=1e-5 * np.abs(expected).max())
    assert np.isfinite(actual).all()


@each_export
def test_it_has_nothing_that_serving_cannot_run(name, folders):
    graph = meta_graph(folders[name])
    assert list(graph.meta_info_def.tags) == ["serve"]
    functions = graph.graph_def.library.function
    nodes = [*graph.graph_def.node, *(node for f in functions for node in f.node_def)]
    assert not [node.op for node in nodes if "PyFunc" in node.op or "Xla" in node.op]
    assert not [f for f in functions if "_XlaMustCompile" in f.attr and f.attr["_XlaMustCompile"].b]
    for key in ("serving_default", *(f"predict_{k}" for k in SIGNATURES)):
        signature = graph.signature_def[key]
        assert signature.method_name == "tensorflow/serving/predict"
        for tensor in (*signature.inputs.values(), *signature.outputs.values()):
            batch, *rest = (dimension.size for dimension in tensor.tensor_shape.dim)
            assert batch == -1  # REST's row format needs it
            assert min(rest) > 0


def test_a_c_program_predicts_the_same(folders, tmp_path):
    compiler = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
    if compiler is None:
        pytest.skip("There is no C compiler.")
    wheel, program = Path(tf.__file__).parent, tmp_path / "predict"
    libraries = [*wheel.glob("libtensorflow_cc.*2*"), *wheel.glob("libtensorflow_framework.*2*")]
    flags = [f"-I{wheel / 'include'}", f"-Wl,-rpath,{wheel}", "-o", program]
    run([compiler, HERE / "predict.c", *libraries, *flags])
    text = " ".join(map(repr, X.ravel().tolist()))
    signature = meta_graph(folders["nystrom"]).signature_def["serving_default"]
    names = [
        tensor.name.split(":")[0] for tensor in (signature.inputs["x"], signature.outputs["mean"])
    ]
    output = run([program, folders["nystrom"], *names, *map(str, X.shape)], text)
    assert_same(
        np.array(output.split(), float).reshape(2, len(X), 2), moments(source("nystrom"), X)
    )


def test_any_batch_size_and_bad_requests(folders):
    loaded = tf.saved_model.load(str(folders["nystrom"]))
    signatures = loaded.signatures
    many = np.random.default_rng(0).random((4097, 2))  # two chunks and a row
    expected = moments(source("nystrom"), many)
    for rows in (1, 2048, 4097):
        outputs = signatures["serving_default"](x=tf.constant(many[:rows]))
        assert_allclose(stacked(outputs), expected[:, :rows], rtol=1e-6, atol=1e-9)
    assert signatures["predict_gradient"](x=tf.constant(many))["gradient"].shape == (4097, 2, 2)
    assert signatures["predict_gradient"](x=tf.constant(many[:0]))["gradient"].shape == (0, 2, 2)
    with pytest.raises(tf.errors.InvalidArgumentError, match="one row of y_low for each"):
        signatures["predict_given_low"](x=tf.constant(X), y_low=tf.constant(X[:1]))


def test_a_server_refuses_a_request_with_too_few_columns(folders):
    with tf.Graph().as_default(), tf.compat.v1.Session() as session:
        graph = tf.compat.v1.saved_model.load(session, ["serve"], str(folders["joint"]))
        signature = graph.signature_def["serving_default"]
        # Unlike `session.run`, a callable feeds tensors unchecked, as a server does.
        options = CallableOptions(
            feed=[signature.inputs["x"].name], fetch=[signature.outputs["mean"].name]
        )
        call = session._make_callable_from_options(options)
        assert call(X)[0].shape == (10, 1)
        with pytest.raises(tf.errors.InvalidArgumentError, match="not compatible"):
            call(X[:, :1].copy())


def test_column_names_travel_with_the_export(folders):
    def names(name):
        return json.loads((folders[name] / "assets.extra" / "columns.json").read_text())

    assert names("exact") == {"x": ["angle", "Δp"], "mean": None}
    assert names("nystrom") == {"x": None, "mean": ["lift", "drag"]}


def test_an_export_takes_the_words(tmp_path):
    model = showcase.build("words")
    folder = vf.export_saved_model(model, tmp_path, probability=0.5)
    assert json.loads((folder / "assets.extra" / "columns.json").read_text()) == {
        "x": ["a", "size", "mesh"],
        "words": ["metal"],
        "mean": None,
        "categories": {"metal": ["", "iron", "zinc"], "mesh": ["0", "10"]},
    }
    loaded, rows = tf.saved_model.load(str(folder)), model.level_data[0][0][:6]
    rows[:, 3] = 10.0
    x = rows[:, [0, 2, 3]].astype(float) * (1 + 4e-16)  # as a JSON parser may read them
    request = {"x": tf.constant(x), "words": tf.constant(rows[:, 1:2].tolist())}
    assert_same(stacked(loaded.signatures["serving_default"](**request)), moments(model, rows))
    ends = loaded.signatures["predict_interval"](**request)
    assert_allclose([ends["lower"], ends["upper"]], model.predict_interval(rows, 0.5), rtol=1e-7)
    step = np.array([0, 1e-3, 0])
    slope = loaded.signatures["predict_gradient"](**request | {"x": tf.constant(x + step)})
    ends = [
        loaded.signatures["predict_mean"](**request | {"x": tf.constant(x + k * step)})
        for k in (1.01, 0.99)
    ]
    assert_allclose(
        slope["gradient"][..., 1], (ends[0]["mean"] - ends[1]["mean"]) / 2e-5, rtol=1e-3
    )
    with pytest.raises(tf.errors.InvalidArgumentError, match=r"iron.*zinc.*got.*gold"):
        loaded.signatures["predict_mean"](**request | {"words": tf.constant([["gold"]] * 6)})


def test_groups_of_outputs_are_served_in_their_own_order(tmp_path):
    data = [(X, np.c_[Y, Y[:, 0] ** 2]) for X, Y in sample((two_low, two_low))]
    data[1][1][0, 1] = np.nan
    with pytest.warns(UserWarning, match="failed runs"):
        model = vf.CoKrigingGPR(data)
    loaded = tf.saved_model.load(str(vf.export_saved_model(model, tmp_path)))
    x = tf.constant(X_TEST[:4])
    assert_same(stacked(loaded.signatures["serving_default"](x=x)), moments(model, x))
    ends = [model.predict_mean(x + h) for h in ([1e-5, 0], [-1e-5, 0])]
    slope = loaded.signatures["predict_gradient"](x=x)["gradient"][..., 0]
    assert_allclose(slope, (ends[0] - ends[1]) / 2e-5, rtol=1e-4, atol=1e-3)


def test_versions_count_up_and_a_nystrom_export_does_not_grow(tmp_path):
    def size(folder):
        return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())

    small = vf.export_saved_model(build("nystrom", sample(sizes=(100, 12))), tmp_path)
    assert small == tmp_path / "1"
    small = small.rename(tmp_path / "9")
    large = vf.export_saved_model(build("nystrom", sample(sizes=(20_000, 12))), str(tmp_path))
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["10", "9"]
    assert size(large) < size(small) + 10_000  # one number per row would add 160,000


def test_frozen_models_and_variable_caches(tmp_path):
    model = build("nystrom")
    for other in (gpflow.utilities.freeze(model), model.posterior("variable")):
        loaded = tf.saved_model.load(str(vf.export_saved_model(other, tmp_path)))
        outputs = loaded.signatures["serving_default"](x=tf.constant(X))
        assert_same(stacked(outputs), moments(model, X))


def test_what_cannot_be_served_is_refused(tmp_path):
    class InNumPy(gpflow.functions.MeanFunction):
        def __call__(self, X):
            return tf.reshape(tf.numpy_function(low, [X], tf.float64), [-1, 1])

    with pytest.raises(ValueError, match="calls back into Python"):
        vf.export_saved_model(build("exact", mean_functions=[InNumPy(), None]), tmp_path)
    with pytest.raises(TypeError, match="model or posterior and then a path"):
        vf.export_saved_model(tmp_path, build("exact"))
    assert not list(tmp_path.iterdir())
