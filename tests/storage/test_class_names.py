"""A file knows a custom class by its name, so two of one name must not pass for one."""

import gpflow
import pytest

import gpflow_vf as vf

from ..toy import build, sample, two_high, two_low

First = type("Custom", (gpflow.kernels.Matern12,), {})
Second = type("Custom", (gpflow.kernels.Matern52,), {})


def in_two_levels():
    return build("exact", kernels=[First(), Second()])


def in_two_outputs():
    model = vf.per_output(sample((two_low, two_high)))
    model.models[0].kernel, model.models[1].kernel = First(), Second()
    return model


@pytest.mark.parametrize("make", [in_two_levels, in_two_outputs])
def test_save_refuses_two_classes_of_one_name(make, tmp_path):
    with pytest.raises(ValueError, match=r"Two different classes are named Custom.*Rename one"):
        vf.save(make(), tmp_path / "m.vf")
    assert list(tmp_path.iterdir()) == []


def test_load_refuses_them_but_takes_one_class_twice(tmp_path):
    path = tmp_path / "m.vf"
    vf.save(build("exact", kernels=[First(), First()]), path)
    with pytest.raises(ValueError, match=r"named Custom.*Pass only the one"):
        vf.load(path, custom_objects=[First, Second])
    loaded = vf.load(path, custom_objects=[First, First()])
    assert [type(kernel) for kernel in loaded.kernels] == [First, First]
