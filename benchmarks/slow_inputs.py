"""Problems that cost an indirect engine dearly. They use released names alone.

Data: nlme's Oats (Yates, 1935), R's discoveries and lh, and fGarch's dem2gbp (Bollerslev and
Ghysels, 1996). As a program, it prints the seconds that one of them takes once compiled.
"""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import hola
from hola import Array, Arrays

DATA = Path(__file__).with_name("data")
EXAMPLES = Path(__file__).parents[1] / "examples" / "data"
Work = Callable[[], object]


def split_plot() -> tuple[hola.Model, dict[str, Array]]:
    """72 yields with a dense covariance."""
    oats = pd.read_csv(EXAMPLES / "oats.csv")
    X = pd.get_dummies(oats[["nitro", "Variety"]], drop_first=True).assign(Intercept=1)
    same = lambda group: 1.0 * (group.to_numpy()[:, None] == group.to_numpy())
    data = {"y": oats["yield"].to_numpy(float), "X": X.to_numpy(float)}
    data |= {"B": same(oats.Block), "P": same(oats.Block + oats.Variety)}
    cov = lambda p, d: p["block"] * d["B"] + p["plot"] * d["P"] + p["var"] * np.eye(72)
    variances = {"block": hola.nonnegative(), "plot": hola.nonnegative(), "var": hola.positive()}
    normal = lambda p, d: hola.MultivariateNormal(d["X"] @ p["beta"], cov(p, d))
    return hola.Model({"beta": hola.real(4)} | variances, distribution=normal), data


def dense_interval() -> Work:
    model, data = split_plot()
    fit = model.fit(data)
    return lambda: fit.confint("beta[2]", method="r")


def garch() -> Work:
    def loglik(p: Arrays, d: Arrays) -> Array:
        squares = (d["y"] - p["mu"]) ** 2

        def step(variance: Array, square: Array) -> tuple[Array, Array]:
            return p["omega"] + p["alpha"] * square + p["beta"] * variance, variance

        first = p["omega"] + (p["alpha"] + p["beta"]) * squares.mean()
        return (
            hola.Normal(p["mu"], var=jax.lax.scan(step, first, squares)[1]).log_prob(d["y"]).sum()
        )

    shares = {"alpha": hola.between(0, 1), "beta": hola.between(0, 1)}
    model = hola.Model({"mu": hola.real(), "omega": hola.positive()} | shares, loglik=loglik)
    fit = model.fit(pd.read_csv(DATA / "dem2gbp.csv"))
    return lambda: fit.confint(lambda p: p["alpha"] + p["beta"], method="r")


def hidden_markov() -> Work:
    def moves(p: Arrays) -> Array:
        return jnp.array([[1 - p["a"], p["a"]], [p["b"], 1 - p["b"]]])

    def loglik(p: Arrays, d: Arrays) -> Array:
        def step(chances: Array, y: Array) -> tuple[Array, Array]:
            chances = (chances @ moves(p)) * jnp.exp(hola.Poisson(p["rate"]).log_prob(y))
            return chances / chances.sum(), jnp.log(chances.sum())

        stationary: Array = jnp.array([p["b"], p["a"]]) / (p["a"] + p["b"])
        return jax.lax.scan(step, stationary, d["y"])[1].sum()

    def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
        keys = jax.random.split(key, 3)
        step = lambda state, u: ((u < moves(p)[state, 1]).astype(int),) * 2
        first = (jax.random.uniform(keys[0]) < p["a"] / (p["a"] + p["b"])).astype(int)
        states: Array = jax.lax.scan(step, first, jax.random.uniform(keys[1], d["y"].shape))[1]
        return {"y": jax.random.poisson(keys[2], p["rate"][states])}

    params = {"rate": hola.positive(2), "a": hola.between(0, 1), "b": hola.between(0, 1)}
    model = hola.Model(params, loglik=loglik, simulate=simulate)
    return lambda: model.fit(pd.read_csv(EXAMPLES / "discoveries.csv")).confint("rate[1]")


def mean_fit() -> Work:
    def loglik(p: Arrays, d: Arrays) -> Array:
        mean = p["c"] + p["phi"] * jnp.r_[2.4, d["y"][:-1]]
        return hola.Normal(mean, var=p["var"]).log_prob(d["y"]).sum()

    def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
        step = lambda last, z: (p["c"] + p["phi"] * last + jnp.sqrt(p["var"]) * z,) * 2
        return {"y": jax.lax.scan(step, 2.4, jax.random.normal(key, d["y"].shape))[1]}

    params = {"c": hola.real(), "phi": hola.real(), "var": hola.positive()}
    model = hola.Model(params, loglik=loglik, simulate=simulate)
    y = pd.read_csv(DATA.parents[1] / "examples" / "data" / "lh.csv").iloc[1:21, -1]
    return lambda: model.fit({"y": y}, "mean")


def robust_test(largest: int) -> Work:
    rng, study = np.random.default_rng(0), np.repeat(np.arange(100), [largest] + [5] * 99)
    y = 0.3 * rng.normal(size=100)[study] + 0.4 * rng.normal(size=len(study))
    table = pd.DataFrame({"study": study, "yi": y, "vi": 0.1})
    return lambda: hola.meta.clustered(table, cluster="study", methods="reml,cr2")


def large_network() -> Work:
    rng = np.random.default_rng(0)
    designs = [[0, k] for k in range(1, 40)] + [
        rng.choice(40, 2, False).tolist() for _ in range(201)
    ]
    n = rng.integers(50, 300, 480)
    logits = np.repeat(rng.normal(-1, 0.4, 240), 2) + rng.normal(0, 0.15, 480)
    arms = {"study": np.repeat(range(240), 2), "treatment": np.ravel(designs), "n": n}
    table = pd.DataFrame(arms | {"events": rng.binomial(n, 1 / (1 + np.exp(-logits)))})
    return lambda: hola.meta.network(table)


SLOW: dict[str, Callable[[], Work]] = {
    "r interval, dense covariance": dense_interval,
    "r interval of a GARCH model's persistence": garch,
    "r* interval, hidden Markov model": hidden_markov,
    "mean fit by simulation": mean_fit,
    "CR2, a cluster of 2,000": lambda: robust_test(2000),
    "network of 40 treatments": large_network,
}
GROWTH, COUNTS = (
    "weight ~ week + (week | animal)",
    "count ~ x + year + offset(log(area)) + (1 | site)",
)
COMMANDS = {
    "random slopes, 861 rows": [
        "fit",
        "linear_mixed",
        str(DATA / "growth.csv"),
        "--formula",
        GROWTH,
    ],
    "diagnostic, correlation −1": ["diagnostic", str(DATA / "accuracy.csv")],
    "Poisson mixed, variance 0": [
        "fit",
        "poisson_mixed",
        str(DATA / "counts.csv"),
        "--formula",
        COUNTS,
    ],
}


def screen(path: Path, groups: int = 20_000) -> list[str]:
    """The command for a screen of genes, in about six studies each."""
    rng = np.random.default_rng(0)
    gene = np.repeat(np.arange(groups), rng.integers(4, 9, groups))
    v = rng.uniform(0.02, 0.3, len(gene))
    y = rng.normal(0, 0.3, groups)[gene] + rng.normal(size=len(gene)) * np.sqrt(v + 0.05)
    table = pd.DataFrame({"gene": [f"g{k}" for k in gene], "yi": y, "vi": v})
    table.round(4).to_csv(path, index=False)
    return ["meta", str(path), "--by", "gene", "--output", str(path.with_name("answers.csv"))]


if __name__ == "__main__":
    warnings.simplefilter("ignore", hola.HolaWarning)
    work = SLOW[sys.argv[1]]()
    for _ in range(2):
        began = time.perf_counter()
        work()
        print(time.perf_counter() - began, flush=True)
