"""`save` and `load`."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import functions, kernels
from numpy.testing import assert_allclose, assert_array_equal

import gpflow_vf as vf
from gpflow_vf._storage.archive import VERSION

from .. import showcase
from ..toy import X_TEST, build, each_kind, fitted, high, low, moments, sample, shared_fit, values

ROOT = Path(__file__).parents[2]
SAVED = ROOT / "tests" / "saved"
tfd = tfp.distributions

original = showcase.build
each_model = pytest.mark.parametrize("name", showcase.BUILDERS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.vf"


def reloaded(model, path, *arguments, **options):
    vf.save(model, path)
    return vf.load(path, *arguments, **options)


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["model.json"] = change(members["model.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def description(model):
    return {
        name: (p.trainable, type(p.transform), type(p.prior), p.prior_on)
        for name, p in gpflow.utilities.parameter_dict(model).items()
        if isinstance(p, gpflow.Parameter)
    }


@each_model
def test_everything_is_restored(name, path):
    model = original(name)
    loaded = reloaded(model, path, showcase.SOLVERS.get(name))
    assert type(loaded) is type(model)
    assert showcase.readings(loaded) == showcase.readings(model)
    assert description(loaded) == description(model)
    np.testing.assert_equal(*([part.numpy() for part in each.data] for each in (loaded, model)))
    assert loaded.categories == model.categories
    vf.save(loaded, path.with_name("again"))
    assert path.with_name("again").read_bytes() == path.read_bytes()


@pytest.mark.slow
def test_a_new_process_predicts_identically(tmp_path):
    for name in showcase.BUILDERS:
        vf.save(original(name), tmp_path / name)
    script = """
import json, pathlib, sys
import gpflow_vf as vf
from tests.showcase import SOLVERS, readings
files = pathlib.Path(sys.argv[1]).iterdir()
print(json.dumps({f.name: readings(vf.load(f, SOLVERS.get(f.name))) for f in files}))
"""
    command = [sys.executable, "-c", script, tmp_path]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == {
        name: showcase.readings(original(name)) for name in showcase.BUILDERS
    }


@pytest.mark.parametrize(
    "file", sorted(SAVED.glob("*/*.vf")), ids=lambda file: f"{file.parent.name}-{file.stem}"
)
def test_files_of_every_version_still_open(file):
    expected = json.loads(file.with_name("expected.json").read_text())[file.stem]
    actual = showcase.readings(vf.load(file, showcase.SOLVERS.get(file.stem)))
    for key, value in expected.items():
        # Another processor or BLAS rounds otherwise; these models are well conditioned.
        assert_allclose(actual[key], value, rtol=1e-6, atol=1e-10, err_msg=key)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_no_file_of_any_version_is_missing(version):
    folder = SAVED / f"v{version}"
    expected = json.loads((folder / "expected.json").read_text())
    assert {file.stem for file in folder.glob("*.vf")} == set(expected)


@each_kind
@pytest.mark.slow
def test_a_loaded_model_carries_on_as_the_original(kind, path):
    model = fitted(kind)
    loaded = reloaded(model, path, low if kind == "blackbox" else None)
    assert_array_equal(moments(loaded), moments(shared_fit(kind)))
    for each in (model, loaded):
        moments(each)  # so that both extend their factors; a rebuild rounds otherwise
        each.update(X_TEST[:3], high(X_TEST[:3]))
        if kind == "nystrom":
            each.fit(seed=1)
    assert_array_equal(moments(loaded), moments(model))


def test_column_names_are_restored(path):
    loaded = reloaded(original("exact"), path)
    frame = pd.DataFrame({"Δp": X_TEST[:, 1], "angle": X_TEST[:, 0]})
    assert_array_equal(moments(loaded, frame), moments(loaded))
    with pytest.raises(ValueError, match=r"model has \['lift', 'drag'\]"):
        reloaded(original("nystrom"), path).update(X_TEST, frame)


def test_hyperpriors_and_tied_parameters_stay_linked(path):
    first, second = kernels.RBF(active_dims=[0]), kernels.Matern32(active_dims=[1])
    second.lengthscales = first.lengthscales
    model = build("exact", kernels=[None, first + second])
    loaded = reloaded(model, path)
    assert loaded.kernel.kernels[0].lengthscales is loaded.kernel.kernels[1].lengthscales
    for each in (model, loaded):
        each.levels[0].common_lengthscales[0].assign(3.0)
    assert loaded.log_prior_density() == model.log_prior_density()


@pytest.mark.parametrize(
    "kernel",
    [
        lambda: kernels.RationalQuadratic() + kernels.Matern12() + kernels.Exponential(),
        lambda: kernels.Polynomial(2) * kernels.Constant() + kernels.ArcCosine(1),
        lambda: kernels.Cosine(lengthscales=[1.0, 2.0]) + kernels.RBF(active_dims=slice(1, None)),
        lambda: kernels.Coregion(2, 1, active_dims=[0]) * kernels.RBF(),
    ],
    ids=["stationary", "dot-product", "slice", "coregion"],
)
@pytest.mark.filterwarnings("ignore:The Coregion")  # the toy inputs are not whole numbers
def test_gpflows_kernels(kernel, path):
    model = build("exact", kernels=[None, kernel()])
    assert_array_equal(reloaded(model, path).kernel(X_TEST), model.kernel(X_TEST))


def test_gpflows_functions_and_unusual_priors(path):
    mean = functions.Polynomial(2, 2) + functions.Constant(0.5) * functions.Constant(2.0)
    priors = {
        "noise": tfd.TransformedDistribution(tfd.Normal(np.float64(-9), 1), tfp.bijectors.Exp()),
        "rho": tfd.TruncatedNormal(np.float64(1), 1, 0, np.inf),
        "lengthscales": tfd.InverseGamma(3.0, [1.0, 2.0]),
    }
    model = build("exact", mean_functions=[None, mean], priors=priors)
    loaded = reloaded(model, path)
    assert_array_equal(loaded.mean_function(X_TEST), model.mean_function(X_TEST))
    assert loaded.log_prior_density() == model.log_prior_density()


class Damped(kernels.SquaredExponential):
    def __init__(self, rate):
        super().__init__()
        self.rate, self.options = gpflow.Parameter(rate), {"column": np.int64(1), "on": True}

    def K_r2(self, r2):
        return super().K_r2(r2 * tf.exp(self.rate))


def test_a_custom_class_is_supplied_at_load(path):
    model = build("exact", kernels=[None, Damped(0.3)])
    vf.save(model, path)
    with pytest.raises(ValueError, match=r"custom_objects=\[Damped\]"):
        vf.load(path)
    renamed = type("Renamed", (Damped,), {})
    for supplied in ([Damped], Damped, {"Damped": renamed}):
        loaded = vf.load(path, custom_objects=supplied)
        assert_array_equal(loaded.kernel(X_TEST), model.kernel(X_TEST))
        assert loaded.kernel.options == model.kernel.options


def test_a_blackbox_is_supplied_at_load_and_not_run(path):
    vf.save(build("blackbox"), path)
    with pytest.raises(ValueError, match=r"load\(path, blackbox=...\)"):
        vf.load(path)
    assert len(vf.load(path, blackbox=pytest.fail).level_data[0][0]) == 52
    vf.save(build("exact"), path)
    with pytest.raises(ValueError, match="takes no blackbox"):
        vf.load(path, blackbox=low)


def test_memory_mapped_rows_are_saved_whole(path):
    (X, y), top = sample()
    np.save(path.with_name("X.npy"), X.astype(np.float32))
    model = build("nystrom", [(np.load(path.with_name("X.npy"), mmap_mode="r"), y), top])
    assert_array_equal(moments(reloaded(model, path)), moments(model))


def test_the_file_is_plain_json_and_arrays(path):
    vf.save(original("exact"), path)
    with np.load(path, allow_pickle=False) as archive:
        manifest = json.loads(archive["model.json"], parse_constant=pytest.fail)
        X = archive[manifest["levels"][2]["rows"][0]["X"]]
        assert all(archive[name].dtype.kind in "fiub" for name in manifest["arrays"])
    assert (manifest["format"], manifest["version"]) == ("gpflow_vf", 3)
    assert_array_equal(X, original("exact").level_data[2][0])


def test_a_failed_save_keeps_the_old_file(path):
    model = build("exact")
    vf.save(model, path)
    before = path.read_bytes()
    model.kernel.warp = np.tanh
    with pytest.raises(TypeError, match=r"Cannot save levels\[1\].kernel.warp"):
        vf.save(model, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_damage_is_reported_or_harmless(path):
    model = build("exact")
    vf.save(model, path)
    whole = path.read_bytes()
    for damaged in (b"", b"x,y\n1,2\n", whole[:100], whole[: len(whole) // 2], whole[:-1]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged or not a gpflow_vf model"):
            vf.load(path)
    for at in range(0, len(whole), len(whole) // 60):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        try:
            loaded = vf.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:  # the bit was in a field that nothing reads, such as a date
            np.testing.assert_equal(values(loaded), values(model))
            np.testing.assert_equal(loaded.level_data, model.level_data)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 3', '"version": 4', "format version 4, newer .* Upgrade gpflow_vf"),
        ('"format": "gpflow_vf"', '"format": "other"', "not a gpflow_vf model"),
        ("functions.Constant", "functions.Later", "gpflow.functions.Later, which is not"),
        ("gpflow.functions.Constant", "pathlib.Path", "pathlib.Path, which is not"),
    ],
)
def test_a_file_that_this_release_cannot_read(path, old, new, message):
    vf.save(build("exact"), path)
    rewrite(path, lambda text: text.replace(old, new))
    with pytest.raises(ValueError, match=message):
        vf.load(path)


def test_wrong_arguments(path):
    model = build("exact")
    with pytest.raises(TypeError, match="a gpflow_vf model and then a path"):
        vf.save(path, model)
    with pytest.raises(ValueError, match="frozen model cannot be saved"):
        vf.save(gpflow.utilities.freeze(model), path)
    with pytest.raises(FileNotFoundError):
        vf.load(path)
    for call in (lambda: vf.save(model, path.parent), lambda: vf.load(path.parent)):
        with pytest.raises(IsADirectoryError, match="is a folder"):
            call()
