"""Every size at which the code changes its way of working. Both sides must give one answer."""

import re

import jax
import numpy as np
import pytest
from common import LINEAR, META, SAME, linear_data, member, random_studies, simulated

import hola
from hola._base import linalg
from hola._internals.packed import packed
from hola.models import logistic_regression

BATCH = random_studies(3, 12)
ONE = member(BATCH, 0)


def rstar():
    return META.fit_many(BATCH, ["y", "v"]).test("beta", 0.1).statistic


def by_draws():
    return simulated(META).frozen().fit(ONE, draws=1000).test("beta").statistic


def more_draws():
    return simulated(META).fit(ONE, draws=3000).profile("beta", [0.0, 0.1]).rstar


def checked():
    return simulated(META).check(ONE, draws=400)._found


def bartlett_by_draws():
    model = hola.Model({"m": hola.real()}, distribution=lambda p, d: hola.Normal(p["m"], var=1))
    return simulated(model).fit({"y": ONE["y"]}, draws=301).test("m", 0, "bartlett").statistic


def scanned():
    return META.fit_many(BATCH, ["y", "v"]).confint("beta", method="score").lower


def vectorised():
    with hola.options(vectorise=True):
        return META.fit_many(BATCH, ["y", "v"]).params["tau2"]


def overdispersed():
    params = {"mean": hola.positive(), "size": hola.positive()}
    counts = lambda p, d: hola.NegativeBinomial(p["mean"] * d["t"], size=p["size"])
    data = {"y": [0, 9, 2, 30, 4, 1, 12], "t": [1, 2, 1, 3, 2, 1, 1]}
    return hola.Model(params, distribution=counts).fit(data).test("mean", 2).statistic


def nested():
    rng, (school, grade, _) = np.random.default_rng(0), np.indices((6, 2, 3)).reshape(3, -1)
    y = rng.poisson(np.exp(1 + rng.normal(0, 0.5, 12)[2 * school + grade]))
    data = {"y": y, "school": school, "grade": grade}
    fit = hola.regress("y ~ grade + (1 | school / grade)", data, "poisson", draws=200)
    return fit.test("grade", 1.0).statistic


def firth():
    data = linear_data(40, 4)
    return logistic_regression.model.fit({**data, "y": data["y"] > 1}, "mean").params["beta"]


def study():
    truth, how = {"beta": 0.3, "tau2": 0.1}, {"replicates": 12, "resamples": 19}
    return hola.study(META, truth, {"v": ONE["v"]}, methods="bootstrap", **how).pvalues["bootstrap"]


# Each threshold, a value that puts a small problem on its other side, and that problem.
THRESHOLDS = [
    ("_expectation.covariances._BLOCK", 200, by_draws),
    ("_expectation.forms._BLOCK", 2000, bartlett_by_draws),  # the last block is short
    ("_internals.derivatives._AT_ONCE", 3, overdispersed),
    ("_core.sampling._HELD", 1, more_draws),
    ("_core.sampling._FEW", 0, more_draws),
    ("_inference.model_checks._SMALL_BLOCK", 0, lambda: checked().mean_score),
    pytest.param("_core.sampling._CACHED", 1, nested, marks=pytest.mark.long),
    pytest.param("_expectation.covariances._FEWEST_LANES", 999, nested, marks=pytest.mark.long),
    ("_core.sampling._KEPT", 0, more_draws),
    ("_core.constrain._FEW_VALUES", 0, lambda: tuple(LINEAR.fit(linear_data()).confint("var"))),
    ("_intervals.ends._SCANNED_AT_ONCE", 5, scanned),
    ("_execution.compile._TILES", (2, 4, 8), vectorised),
    ("_execution.compile._CHUNK_VALUES", 1, rstar),
    ("_execution.compile._FUSED_VALUES", 1, rstar),
    ("_execution.compile._WIDE_VALUES", 200, vectorised),
    ("_execution.padding._LARGE_BATCH", 1, rstar),
    ("_execution.runner._WORTH_THREADS", 0, rstar),
    ("_execution.runner.LARGE_DATA_SET", 0, rstar),
    ("_internals.fusion._MAX_LINES", 1, rstar),
    ("_internals.fusion._WIDE", 1, rstar),
    ("_search.maximise._COSTLY", 1, firth),
    ("_core.solve._LARGE", 1, lambda: LINEAR.fit(linear_data()).params["beta"]),
    (
        "_inference.questions._BLOCK",
        5,
        lambda: META.fit_many(BATCH, ["y", "v"]).confint("beta").lower,
    ),
    ("_inference.bootstrap._HELD", 1000, lambda: META.fit(ONE).test("beta", 0, "bootstrap").pvalue),
    ("_study.run._HELD", 100, study),
    ("_study.run._SLOW_BLOCK", 5, study),
]
NAMES = [getattr(case, "values", case)[0] for case in THRESHOLDS]


@pytest.mark.parametrize(("name", "other", "work"), THRESHOLDS, ids=NAMES)
def test_both_sides_agree(name, other, work, monkeypatch, request):
    expected = work()
    if name.startswith(("_expectation", "_search", "_internals")) or re.search(
        "FUSED|DATA_SET", name
    ):
        request.getfixturevalue("afresh")  # these are compiled in
    monkeypatch.setattr(f"hola.{name}", other)
    assert work() == pytest.approx(expected, **SAME)


@pytest.mark.parametrize("count", [120, 121, 1000])
def test_packed_loops_on_both_sides_of_their_smallest_tile(count):
    def halvings(x, limit):
        inner = lambda x: jax.lax.while_loop(lambda y: y > x / 2, lambda y: y - 1, x)
        outer = lambda state: (inner(state[0]), state[1] + 1)
        return jax.lax.while_loop(lambda state: state[0] > limit, outer, (x, 0))[1]

    numbers = np.random.default_rng(0).permutation(count) + 1
    found = jax.jit(jax.vmap(packed(halvings), (0, None)))(numbers, 1)
    assert np.array_equal(found, np.floor(np.log2(numbers)))


@pytest.mark.parametrize("studies", [16, 17, 4096, 4097])
def test_padding_at_its_steps(studies):
    data = member(random_studies(1, 1, studies), 0)
    unpadded = hola.Model(META.params, distribution=META.distribution, start=META.start)
    assert META.fit(data).params == pytest.approx(dict(unpadded.fit(data).params), **SAME)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 6, 7, 12, 13, linalg.SMALL, linalg.SMALL + 1])
def test_small_matrices_on_both_sides_of_each_size(size):
    root = np.random.default_rng(size).normal(size=(size, size + 3))
    matrix = root @ root.T
    inverse, logdet = np.linalg.inv(matrix), np.linalg.slogdet(matrix)[1]

    @jax.jit
    def everything(a):
        return (
            linalg.solve_definite(a, np.eye(size))[0],
            *linalg.invert_definite(a),
            linalg.cholesky(a),
            linalg.logdet_definite(a),
            linalg.slogdet(a[None])[1][0],
            jax.jvp(linalg.invert_definite, (a,), (a @ a,))[1][0],
        )

    expected = inverse, inverse, logdet, np.linalg.cholesky(matrix), logdet, logdet, -np.eye(size)
    with jax.enable_x64(True):
        for found, right in zip(everything(matrix), expected, strict=True):
            assert np.asarray(found) == pytest.approx(right, abs=1e-9)  # rounding alone
