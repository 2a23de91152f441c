"""Tiers and groups of effects, against dense matrices in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import SAME
from scipy import linalg, stats

import hola
from hola._inference.posing import pose
from hola._latent import arranging, conditional

ROWS = np.arange(96)
T = np.array([[0.5, 0.2], [0.2, 0.3]])
SLOPE = np.random.default_rng(0).normal(size=96)
# For each design: the codes of its factors, the levels of its tiers, and its units.
DESIGNS = {
    "three nested factors": ([ROWS // 24, ROWS // 8, ROWS // 2], [48, 12, 4], (4,)),
    "nested, and crossed with a third": ([ROWS // 24, ROWS // 4, ROWS % 5], [24, 4, 1], ()),
    "crossed within each of four": ([ROWS // 24 * 2 + ROWS % 2, ROWS // 3], [32, 4], (4,)),
    "crossed within each of twelve": ([ROWS // 8 * 2 + ROWS % 2, ROWS // 2], [24, 12], (12,)),
    "one large group and small ones": (
        [np.where(ROWS < 60, ROWS % 7, ROWS // 4 - 8), ROWS // 2],
        [48, 2],
        (2,),
    ),
}  # fmt: skip


def declared(codes, response):
    """The first factor has an intercept and a slope, and the others an intercept."""
    sizes = [x.max() + 1 for x in codes]

    def latent(p, d):
        rest = {
            f"u{k}": hola.Normal(jnp.zeros(n), var=p["v"] / k) for k, n in enumerate(sizes) if k
        }
        return {"u0": hola.MultivariateNormal(jnp.zeros((sizes[0], 2)), p["v"] * T), **rest}

    def distribution(p, d):
        line = p["u0"][d["0"]]
        others = sum(p[f"u{k}"][d[str(k)]] for k in range(1, len(codes)))
        return response(p["mean"] + line[:, 0] + line[:, 1] * d["x"] + others, p)

    params = {"mean": hola.real(), "v": hola.nonnegative()}
    return hola.Model(params, latent=latent, distribution=distribution)


def data_for(codes, y):
    return {"y": y, "x": SLOPE} | {str(k): x for k, x in enumerate(codes)}


def dense(codes):
    """Z, and V for v = 1."""
    marks = [np.eye(x.max() + 1)[x] for x in codes]
    first = (marks[0][:, :, None] * np.c_[ROWS * 0 + 1, SLOPE][:, None]).reshape(96, -1)
    blocks = [np.eye(x.shape[1]) / k for k, x in enumerate(marks) if k]
    V = linalg.block_diag(np.kron(np.eye(marks[0].shape[1]), T), *blocks)
    return np.hstack([first, *marks[1:]]), V


def normal(eta, p):
    return hola.Normal(eta, var=1.0)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_normal_model_against_its_dense_covariance(name):
    codes, levels, units = DESIGNS[name]
    y, (Z, V) = np.random.default_rng(1).normal(1, 1.5, 96), dense(codes)
    model, data = declared(codes, normal), data_for(codes, y)
    structure = pose(model, data).likelihood.structure
    assert ([x.levels for x in structure.tiers], structure.units) == (levels, units)
    covariance = np.eye(96) + 0.7 * Z @ V @ Z.T
    expected = stats.multivariate_normal.logpdf(y, np.full(96, 0.3), covariance)
    assert model.likelihood(data).loglik([0.3, 0.7]) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "few"), [("three nested factors", 8), ("crossed within each of four", 8)]
    + [("crossed within each of four", 0)]
)  # fmt: skip
def test_laplaces_method_and_the_effects_against_dense_algebra(name, few, monkeypatch, afresh):
    monkeypatch.setattr(conditional, "_FEW_IN_A_TERM", few)
    codes, rng = DESIGNS[name][0], np.random.default_rng(2)
    Z, V = dense(codes)
    y = 1.0 * rng.poisson(np.exp(1 + Z @ rng.multivariate_normal(0 * V[0], V / 2)))
    with hola.options(threads=1):
        fit = declared(codes, lambda eta, p: hola.Poisson(log_rate=eta)).fit(data_for(codes, y))
    precision, u = np.linalg.inv(fit.params["v"] * V), 0 * V[0]
    for _ in range(40):
        rate = np.exp(fit.params["mean"] + Z @ u)
        H = precision + Z.T * rate @ Z
        u += np.linalg.solve(H, Z.T @ (y - rate) - precision @ u) / (1 + (_ < 20))
    spread = np.linalg.slogdet(H)[1] - np.linalg.slogdet(precision)[1]
    expected = stats.poisson.logpmf(y, rate).sum() - (u @ precision @ u + spread) / 2
    effects = [fit.effects[f"u{k}"] for k in range(len(codes))]
    assert fit.loglik == pytest.approx(expected, **SAME)
    assert np.concatenate([x.mode.ravel() for x in effects]) == pytest.approx(u, **SAME)
    errors = np.concatenate([x.se.ravel() for x in effects])
    assert errors == pytest.approx(np.diag(np.linalg.inv(H)) ** 0.5, **SAME)


def test_the_information_where_loadings_move_in_crossed_groups():
    codes = DESIGNS["crossed within each of four"][0]
    model = declared(codes, lambda eta, p: hola.Normal(eta * (1 + p["v"]), var=1.0))
    Z, V = dense(codes)
    shape = Z @ V @ Z.T
    inverse = np.linalg.inv(np.eye(96) + 0.5 * 1.5**2 * shape)
    change = inverse @ shape * (1.5**2 + 2 * 0.5 * 1.5)  # of v (1 + v)²
    found = model.likelihood(data_for(codes, SLOPE)).expected_information([0.0, 0.5])
    expected = [1.5**2 * inverse.sum(), np.trace(change @ change) / 2]
    assert found.diagonal() == pytest.approx(expected, rel=1e-10)


def test_nested_effects_do_not_count_towards_the_limit(monkeypatch):
    monkeypatch.setattr(arranging, "MOST_DENSE", 4)
    for name in ("three nested factors", "crossed within each of four"):
        codes = DESIGNS[name][0]
        assert pose(declared(codes, normal), data_for(codes, SLOPE)).likelihood.units == (4,)
    codes = DESIGNS["nested, and crossed with a third"][0]
    with pytest.raises(hola.HolaError, match="'u2' have 5 entries that are crossed"):
        pose(declared(codes, normal), data_for(codes, SLOPE))


def test_the_order_of_the_rows_and_of_the_levels_does_not_matter():
    codes, rng = DESIGNS["one large group and small ones"][0], np.random.default_rng(3)
    y, order = rng.normal(size=96), rng.permutation(96)
    renamed = [rng.permutation(x.max() + 1)[x] for x in codes]
    shuffled = {name: x[order] for name, x in data_for(renamed, y).items()}
    model = declared(codes, normal)
    first, second = (model.likelihood(x).loglik([0, 1]) for x in (data_for(codes, y), shuffled))
    assert first == pytest.approx(second, rel=1e-12)


def test_few_draws_of_many_groups_agree_with_many(monkeypatch):
    rng, group = np.random.default_rng(4), np.arange(3000) // 3
    x = rng.normal(size=3000)
    y = rng.poisson(np.exp(1 + 0.1 * x + rng.normal(0, 0.5, 1000)[group]))
    test = lambda: hola.regress("y ~ x + (1 | g)", {"y": y, "x": x, "g": group}, "poisson").test(
        "var(g)", 0.22
    )
    few = test()
    monkeypatch.setattr("hola._core.sampling._MANY_GROUPS", 1001)
    many = test()
    assert 0 < many.mc_error < few.mc_error <= 0.01
    assert few.statistic == pytest.approx(many.statistic, abs=3 * few.mc_error)
