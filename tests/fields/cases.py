"""Small problems with fields, and models of them that are fitted once."""

import functools
from unittest import mock

import numpy as np
import pandas as pd

import gpflow_vf as vf
from gpflow_vf._fields import bands

X_TEST = np.random.default_rng(99).random((40, 2))


def bump(X, shape, blur=0.0):
    """A ridge that moves with the first input and tilts with the second, as [N, *shape]."""
    u, v = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij")
    a, b = np.asarray(X, float).T[:2, :, None, None]
    return (1 + b * v) * np.exp(-(((u - 0.35 - 0.3 * a) / (0.3 + blur)) ** 2))


coarse = functools.partial(bump, shape=(9, 3), blur=0.02)
middle = functools.partial(bump, shape=(11, 4), blur=0.01)
fine = functools.partial(bump, shape=(14, 5))


def sample(solvers=(coarse, fine), sizes=(24, 6), seed=0):
    """Nested runs."""
    X = np.random.default_rng(seed).random((sizes[0], 2))
    return [(X[:n], solver(X[:n])) for solver, n in zip(solvers, sizes, strict=True)]


def few_bands():
    """Every band costs a model, so most tests make do with two."""
    return mock.patch.object(bands, "_EDGES", (2, 64))


def quickly(data, *arguments, **options):
    model = vf.FieldCoKriging(data, *arguments, **options)
    with few_bands():
        return model, model.fit(search=False)


@functools.cache
def two_levels():
    """The model and its report. Tests share them, so they must not change them."""
    model = vf.FieldCoKriging(sample())
    return model, model.fit(search=False)


@functools.cache
def three_levels():
    return quickly(sample((coarse, middle, fine), (20, 9, 5)))


def frame(X, kinds):
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "kind": kinds})


@functools.cache
def showcase():
    """Words, an input that the coarse level lacks, a masked node and a link, in few modes."""
    X, kinds = np.random.default_rng(0).random((16, 2)), np.array(["thin", "thick"] * 8)
    s, (a, b) = np.linspace(0, 1, 6), X.T[..., None]
    low = np.sin(7 * a) * np.linspace(0, 1, 11) + (kinds == "thick")[:, None]
    high = np.sin(7 * a) * s + (kinds == "thick")[:, None] + 0.05 * b * s**2
    # Exact runs would be ill conditioned, and then each processor would predict its own digits.
    low, high = (Y + np.random.default_rng(1).normal(0, 0.01, Y.shape) for Y in (low, high))
    high[:, 4] = np.nan
    inputs = frame(X, kinds)
    return quickly([(inputs[["a", "kind"]], low), (inputs[:7], high[:7].reshape(7, 3, 2))])[0]


def error(mean, Y):
    return np.sqrt(np.nansum((np.asarray(mean) - Y) ** 2) / np.nansum((Y - Y.mean(axis=0)) ** 2))


QUERY = frame(X_TEST[:3], ["thin", "thick", "thin"])
LOW = np.linspace([0.0, 1.0, 0.0], [0.4, 0.8, 0.0], 11).T
LOW[2, 1] = np.nan


def readings(model):
    return [
        model.predict_f(QUERY),
        model.predict_f(QUERY, fidelity=0),
        model.predict_f_given_low(QUERY[:2], LOW[:2]),
        model.leave_one_out(all_levels=True),
    ]
