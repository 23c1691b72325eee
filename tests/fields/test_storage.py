"""Saving and exporting a model of fields."""

import json

import numpy as np
import pytest
import tensorflow as tf

import gpflow_vf as vf

from .cases import LOW, QUERY, X_TEST, coarse, readings, sample, showcase


def test_a_loaded_model_predicts_the_same_and_saves_the_same_bytes(tmp_path):
    vf.save(showcase(), tmp_path / "a.vf")
    loaded = vf.load(tmp_path / "a.vf")
    for found, expected in zip(readings(loaded), readings(showcase()), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    assert loaded._choices == showcase()._choices
    vf.save(loaded, tmp_path / "b.vf")
    assert (tmp_path / "a.vf").read_bytes() == (tmp_path / "b.vf").read_bytes()
    with pytest.raises(ValueError, match="takes no blackbox"):
        vf.load(tmp_path / "a.vf", coarse)


def test_an_unfitted_model_with_a_blackbox_asks_for_it_and_nests_new_runs(tmp_path):
    vf.save(vf.FieldCoKriging(sample(), coarse), tmp_path / "a.vf")
    with pytest.raises(ValueError, match="Pass its function"):
        vf.load(tmp_path / "a.vf")
    model = vf.load(tmp_path / "a.vf", coarse)
    model.update(X_TEST[:2], np.zeros((2, 14, 5)))
    assert [fields.shape for fields in model._runs.fields] == [(26, 27), (8, 70)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Y_low gave NaN")
def test_the_export_serves_fields_in_their_shape(tmp_path):
    model = showcase()
    folder = vf.export_saved_model(model, tmp_path, probability=0.8)
    served = tf.saved_model.load(str(folder))
    request = {"x": tf.constant(X_TEST[:3]), "words": tf.constant(QUERY[["kind"]].to_numpy(str))}
    expected = {
        "serving_default": (("mean", "variance"), model.predict_f(QUERY)),
        "predict_mean": (("mean",), [model.predict_mean(QUERY)]),
        "predict_interval": (("lower", "upper"), model.predict_interval(QUERY, 0.8)),
        "predict_given_low": (("mean", "variance"), model.predict_f_given_low(QUERY, LOW)),
    }
    for name, (keys, values) in expected.items():
        more = {"y_low": tf.constant(LOW)} if name == "predict_given_low" else {}
        found = served.signatures[name](**request, **more)
        for key, value in zip(keys, values, strict=True):
            assert found[key].shape == (3, 3, 2)
            np.testing.assert_allclose(found[key], value, atol=1e-8)
    assert json.loads((folder / "assets.extra" / "columns.json").read_text())["words"] == ["kind"]
