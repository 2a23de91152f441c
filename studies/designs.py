"""Small designs drawn at random, for levels.py. Their responses are drawn by NumPy alone."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import hola
from hola import Array, Arrays

Random = np.random.Generator
_NAMES = np.array(list("abcdeghij"))  # of levels


class Design(NamedTuple):
    name: str
    model: hola.Model
    data: dict[str, object]  # all but y
    draw: Callable[[int], np.ndarray]  # so many responses, one a row
    tests: dict[str, tuple[str | list[str], float]]  # by kind: the interest, and its true value
    simulates: bool = False  # for many replicates: their expectations, or a bootstrap


class Layout(NamedTuple):
    """A treatment with no effect, beside whatever else moves the linear predictor."""

    name: str
    formula: str  # its right side, which begins with the treatment
    table: dict[str, np.ndarray]
    others: np.ndarray  # their share of the predictor
    treatments: int


def blocks(rng: Random) -> Layout:
    """There are few shapes, here and below, so that the designs can share compiled code."""
    count, treatments = [(4, 2), (5, 2), (3, 3), (4, 3), (3, 4), (8, 2), (6, 4)][rng.integers(7)]
    block, arm = np.divmod(np.arange(count * treatments), treatments)
    table = {"arm": _NAMES[arm], "block": _NAMES[block]}
    name = f"{count} blocks of {treatments}"
    return Layout(name, "arm + block", table, rng.normal(0, 0.4, count)[block], treatments)


# Treatments, covariates and residual degrees of freedom.
_SHAPES = (2, 1, 3), (3, 3, 4), (3, 3, 10), (2, 1, 9), (4, 2, 6), (3, 0, 6), (3, 3, 26), (2, 1, 29)


def covariates(rng: Random, shapes: Sequence[tuple[int, int, int]] = _SHAPES) -> Layout:
    treatments, count, df = shapes[int(rng.integers(len(shapes)))]
    X = rng.normal(size=(treatments + count + df, count))
    table = {f"x{k}": x for k, x in enumerate(X.T)}
    table["arm"] = _NAMES[np.arange(len(X)) % treatments]
    name = f"{len(X)} rows, {treatments} arms, {count} covariates"
    formula = " + ".join(["arm", *(f"x{k}" for k in range(count))])
    return Layout(name, formula, table, X @ rng.normal(0, 0.25, count), treatments)


class Response(NamedTuple):
    name: str
    draw: Callable[[np.ndarray], np.ndarray]  # from the others' share of the predictor
    dispersion: tuple[str, float] | None = None
    trials: int = 0
    simulates: bool = False


def response(family: str, rng: Random) -> Response:
    pick = lambda *values: values[rng.integers(len(values))]
    mean, trials, chance = pick(1.5, 5, 30), pick(4, 10, 40), pick(0.15, 0.5)
    shape, precision, dispersion = pick(1.0, 3.0, 20.0), pick(5.0, 40.0), pick(0.01, 0.1, 0.5)
    p = lambda x: expit(x + np.log(chance / (1 - chance)))
    shares = lambda x: rng.beta(precision * p(x), precision * (1 - p(x))).clip(1e-12, 1 - 1e-12)
    of_trials = f"{chance:g} of {trials}"
    return {
        "normal": Response("", lambda x: rng.normal(x), ("var", 1.0)),
        "lognormal": Response("", lambda x: rng.lognormal(x), ("var", 1.0)),
        "t": Response("4 df", lambda x: x + rng.standard_t(4, x.shape), ("scale", 1.0), 0, True),
        "gamma": Response(
            f"shape {shape:g}",
            lambda x: rng.gamma(shape, np.exp(x) / shape),
            ("shape", shape),
            0,
            shape < 2,
        ),
        "weibull": Response(
            f"shape {shape:g}",
            lambda x: np.exp(x) * rng.weibull(shape, x.shape),
            ("shape", shape),
            0,
            True,
        ),
        "beta": Response(f"precision {precision:g}", shares, ("precision", precision), 0, True),
        "generalised_pareto": Response(
            "shape 0.3", lambda x: np.exp(x) * rng.pareto(1 / 0.3, x.shape) / 0.3, None, 0, True
        ),
        "poisson": Response(
            f"mean {mean:g}", lambda x: rng.poisson(mean * np.exp(x)), simulates=mean < 2
        ),
        "negative_binomial": Response(
            f"mean {mean:g}, dispersion {dispersion:g}",
            lambda x: rng.poisson(rng.gamma(1 / dispersion, dispersion * mean * np.exp(x))),
            ("dispersion", dispersion),
            simulates=True,
        ),
        "binomial": Response(
            of_trials, lambda x: rng.binomial(trials, p(x)), None, trials, trials * chance < 2
        ),
        "beta_binomial": Response(
            f"{of_trials}, precision {precision:g}",
            lambda x: rng.binomial(trials, shares(x)),
            ("precision", precision),
            trials,
            True,
        ),
        "ordinal": Response(
            "3 categories", lambda x: np.digitize(rng.logistic(x), [-0.7, 0.7]), None, 0, True
        ),
    }[family]


def _of_a_formula(
    family: str, layout: Layout, kind: Response, others: Callable[[int], Array]
) -> Design:
    """`regress` builds the model, from a response that only stands in."""
    turns = np.arange(len(layout.others)) * 7 % 11
    y = turns % 3 if family in _COUNTS else 0.1 + turns / 15
    left = f"cbind(y, {kind.trials} - y)" if kind.trials else "y"
    link = "log" if family == "gamma" else None
    with warnings.catch_warnings(action="ignore"):
        fit = hola.regress(f"{left} ~ {layout.formula}", layout.table | {"y": y}, family, link=link)
    arms = [f"beta[{fit.labels.index(f'arm[T.{_NAMES[k]}]')}]" for k in range(1, layout.treatments)]
    tests: dict[str, tuple[str | list[str], float]] = {"coefficient": (arms[0], 0.0)}
    tests |= {"term": (arms, 0.0)} if len(arms) > 1 else {}
    tests |= {"dispersion": kind.dispersion} if kind.dispersion else {}
    name = ", ".join(filter(None, [family.replace("_", " "), kind.name, layout.name]))
    draw = lambda count: 1.0 * kind.draw(np.asarray(others(count)))
    return Design(name, fit.model, fit.data, draw, tests, kind.simulates)


_COUNTS = "poisson", "negative_binomial", "binomial", "beta_binomial", "ordinal"
# A shape beside a scale, or cut-points, need some rows to be estimated at all.
_LEAST_ROWS = {"t": 12, "ordinal": 12}


def regression(family: str, rng: Random) -> Design:
    while len((layout := [blocks, covariates][rng.integers(2)](rng)).others) < _LEAST_ROWS.get(
        family, 0
    ):
        pass
    if family == "generalised_pareto":  # with 3 more coefficients a quarter would have no peak
        layout = covariates(rng, [(2, 1, 29)])
    others = lambda count: np.tile(layout.others, (count, 1))
    return _of_a_formula(family, layout, response(family, rng), others)


def mixed(family: str, rng: Random) -> Design:
    """The treatment is given to whole groups, and a covariate varies within them."""
    groups, size = [(6, 4), (9, 3)][rng.integers(2)]
    variance, group = rng.choice([0.0, 0.1, 0.5, 2.0]), np.arange(groups).repeat(size)
    x = rng.normal(size=len(group))
    table = {"arm": _NAMES[group % 3], "x": x, "group": _NAMES[group]}
    name = f"{groups} groups of {size}, variance {variance:g}"
    layout = Layout(name, "arm + x + (1 | group)", table, 0.3 * x, 3)
    others = lambda count: 0.3 * x + rng.normal(0, variance**0.5, (count, groups))[:, group]
    kind = response(family, rng)._replace(dispersion=("var(group)", variance), simulates=True)
    return _of_a_formula(family, layout, kind, others)


def meta_regression(rng: Random) -> Design:
    size = rng.choice([2, 3, 5])
    count, tau2 = size + rng.choice([3, 5, 10, 25]), rng.choice([0.0, 0.05, 0.3, 2.0])
    v = np.clip(0.25 * rng.chisquare(1, count), 0.009, 0.6)  # as Brockwell and Gordon (2001) have
    X = np.c_[rng.normal(size=(count, size - 1)), np.ones(count)]
    tests = {"coefficient": ("beta[0]", 0.0), "dispersion": ("tau2", tau2)}
    return Design(
        f"meta-regression, {count} trials, {size} coefficients, τ² {tau2:g}",
        hola.models.meta_regression.model,
        {"X": X, "v": v},
        lambda replicates: rng.normal(size=(replicates, count)) * np.sqrt(v + tau2),
        tests | ({"term": ([f"beta[{k}]" for k in range(size - 1)], 0.0)} if size > 2 else {}),
        simulates=tau2 < 0.1,
    )


def _saturating(p: Arrays, dose: Array) -> Array:
    return p["base"] + p["top"] * dose / (p["half"] + dose)


_CURVE = hola.Model(
    {"base": hola.real(), "top": hola.real(), "half": hola.positive(), "var": hola.positive()},
    distribution=lambda p, d: hola.Normal(_saturating(p, d["dose"]), var=p["var"]),
    start=lambda d: {"base": d["y"][0], "top": d["y"][-1] - d["y"][0], "half": 1.0, "var": 0.1},
)


def curve(rng: Random) -> Design:
    dose, var = np.r_[0, np.geomspace(0.2, 10, rng.choice([5, 11]))], rng.choice([0.01, 0.1])
    mean = _saturating({"base": np.zeros(()), "top": np.array(5.0), "half": np.ones(())}, dose)
    return Design(
        f"a saturating curve, {len(dose)} doses, variance {var:g}",
        _CURVE,
        {"dose": dose},
        lambda count: rng.normal(mean, var**0.5, (count, len(dose))),
        {"coefficient": ("half", 1.0), "dispersion": ("var", var)},
    )


def _logistic_errors(p: Arrays, d: Arrays) -> Array:
    z = (d["y"] - d["X"] @ p["beta"]) * jnp.exp(-p["log_scale"])
    return -z - 2 * jax.nn.softplus(-z) - p["log_scale"]


_BY_SIMULATION = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[1]), "log_scale": hola.real()},
    loglik=_logistic_errors,
    simulate=lambda key, p, d: {
        "y": d["X"] @ p["beta"] + jnp.exp(p["log_scale"]) * jax.random.logistic(key, d["y"].shape)
    },
)


def by_simulation(rng: Random) -> Design:
    rows, size = [(8, 4), (14, 6)][rng.integers(2)]
    return Design(
        f"loglik and simulate, logistic errors, {rows} rows, {size} coefficients",
        _BY_SIMULATION,
        {"X": np.c_[rng.normal(size=(rows, size - 1)), np.ones(rows)]},
        lambda count: rng.logistic(size=(count, rows)),
        {
            "coefficient": ("beta[0]", 0.0),
            "term": (["beta[0]", "beta[1]"], 0.0),
            "dispersion": ("log_scale", 0.0),
        },
        simulates=True,
    )


# Each run of 50 designs has all of these. Those that take longest come once.
_QUICK = "normal", "gamma", "meta", "poisson", "negative_binomial", "weibull", "binomial", "meta"
KINDS = (
    *(*_QUICK, "beta", "curve", "simulated", "mixed normal", "t"),
    *(*_QUICK, "lognormal", "beta_binomial", "gamma", "mixed normal", "generalised_pareto"),
    *(*_QUICK, "beta", "curve", "simulated", "mixed poisson"),
    *(*_QUICK, "lognormal", "ordinal", "negative_binomial", "mixed normal"),
)


def drawn(seed: int, number: int) -> Design:
    kind, rng = KINDS[number % len(KINDS)], np.random.default_rng([seed, number])
    if kind.startswith("mixed "):
        return mixed(kind.removeprefix("mixed "), rng)
    others = {"meta": meta_regression, "curve": curve, "simulated": by_simulation}
    return others[kind](rng) if kind in others else regression(kind, rng)
