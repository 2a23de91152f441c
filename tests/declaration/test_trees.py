"""Parameters in a tree give what the same ones in a flat dict do."""

import pickle
from typing import NamedTuple

import jax
import numpy as np
import pytest

import hola

DATA = {"x": np.arange(6.0), "y": np.array([1, 2.5, 2.9, 4.4, 5, 6.8])}
SLOPE, INTERCEPT = np.polyfit(DATA["x"], DATA["y"], 1)


class Line(NamedTuple):
    at_zero: object
    slope: object
    var: object


def model_of(params, read, **more):
    normal = lambda a, b, var, x: hola.Normal(a + b * x, var=var)
    return hola.Model(params, distribution=lambda p, d: normal(*read(p), d["x"]), **more)


RANGES = hola.real(), hola.real(), hola.positive()
FLAT = model_of(dict(zip("abv", RANGES, strict=True)), jax.jit(lambda p: (p["a"], p["b"], p["v"])))
NESTED = model_of(
    {"line": {"start": RANGES[0], "rest": RANGES[1:2]}, "var": RANGES[2]},
    lambda p: (p["line"]["start"], *p["line"]["rest"], p["var"]),
)
NAMED = model_of(Line(*RANGES), tuple, start=lambda d: Line(d["y"][0], 1.0, 1.0))


@pytest.mark.parametrize(
    ("model", "labels"),
    [(NESTED, ("line.start", "line.rest.0", "var")), (NAMED, Line._fields)],
    ids=["nested", "named tuple"],
)
def test_a_tree_has_paths_for_labels_and_the_same_answers(model, labels):
    fit, flat = model.fit(DATA), FLAT.fit(DATA)
    assert fit.labels == labels
    assert fit.theta[:2] == pytest.approx([INTERCEPT, SLOPE], rel=1e-9)
    assert [*fit.confint(labels[1])] == pytest.approx([*flat.confint("b")], rel=1e-7)
    assert fit.predict({"x": [7.0]}).estimate == pytest.approx(INTERCEPT + 7 * SLOPE, rel=1e-9)
    assert model.fit(DATA, start=fit.params).theta == pytest.approx(fit.theta, rel=1e-9)
    assert jax.tree.structure(fit.se) == jax.tree.structure(fit.params)
    assert pickle.loads(pickle.dumps(fit)).params == fit.params


def test_values_are_given_by_path_or_as_part_of_the_tree():
    slope = DATA["x"] @ (DATA["y"] - 1) / (DATA["x"] @ DATA["x"])
    for fixed in {"line": {"start": 1.0}}, {"line.start": 1.0}:
        line = NESTED.fit(DATA, fixed=fixed).params["line"]
        assert (line["start"], *line["rest"]) == pytest.approx((1.0, slope), rel=1e-9)


def test_a_tuple_is_one_truth_and_reml_takes_a_tree():
    study = hola.study(NAMED, Line(0, 1, 1), DATA, "slope", methods="r", replicates=20)
    assert len(study.scenarios) == 1
    assert NAMED.fit(DATA, "reml").params.var == pytest.approx(FLAT.fit(DATA).params["v"] * 6 / 4)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"a": {"b": 1.0}}, r"params\['a.b'\] must be a range"),
        ({"a": {"b": hola.real()}, "a.b": hola.real()}, "the same path"),
        (hola.real(), "must be a dict"),
    ],
)
def test_a_bad_tree_is_refused(params, message):
    with pytest.raises(hola.HolaError, match=message):
        hola.Model(params, loglik=lambda p, d: 0.0)
