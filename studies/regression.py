"""The coverage of intervals for a new observation, and the size of the simultaneous test."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import hola
from hola import Arrays
from studies.report import markdown, publish

FOR_COVERAGE, FOR_SIZE = 150, 20_000
X, NEW = np.linspace(-1, 1, 10), 1.2
GROUPS = np.arange(5).repeat(2)
LEVELS, EACH = 4, 3


class Design(NamedTuple):
    formula: str
    family: str
    link: str | None
    truth: dict[str, object]
    law: Callable[[Arrays, object], stats.rv_continuous]  # of y, from the parameters and x


def designs() -> Iterator[tuple[str, Design]]:
    line = lambda p, x: p["beta"][0] + p["beta"][1] * x
    beta = np.array([1.5, 0.5])
    gamma = lambda p, x: stats.gamma(p["shape"], scale=np.exp(line(p, x)) / p["shape"])
    yield "gamma", Design("y ~ x", "gamma", "log", {"beta": beta, "shape": 3.0}, gamma)
    weibull = lambda p, x: stats.weibull_min(p["shape"], scale=np.exp(line(p, x)))
    yield "Weibull", Design("y ~ x", "weibull", None, {"beta": beta, "shape": 1.5}, weibull)
    poisson = lambda p, x: stats.poisson(np.exp(line(p, x)))
    yield "Poisson", Design("y ~ x", "poisson", None, {"beta": beta + 1}, poisson)
    normal = lambda p, x: stats.norm(line(p, x), np.sqrt(p["var"] + p["var(g)"]))
    truth = {"beta": beta, "var": 1.0, "var(g)": 1.0}
    yield "random intercept", Design("y ~ x + (1 | g)", "normal", None, truth, normal)


def coverage(design: Design, rng: np.random.Generator) -> dict[str, float]:
    """The true distribution gives each interval's own chance, so few replicates are needed."""
    true, found = design.law(design.truth, NEW), []  # type: ignore[arg-type]
    below = 1 if design.family == "poisson" else 0
    for seed in range(FOR_COVERAGE):
        if "var(g)" in design.truth:
            y = design.law({**design.truth, "var(g)": 0}, X).rvs(random_state=rng)  # type: ignore[dict-item]
            y += rng.normal(size=5)[GROUPS]
        else:
            y = design.law(design.truth, X).rvs(random_state=rng)  # type: ignore[arg-type]
        data = {"y": y, "x": X, "g": GROUPS}
        fit = hola.regress(design.formula, data, design.family, link=design.link, seed=seed)
        band = fit.predict({"x": [NEW]}, kind="observation")
        both = design.law(fit.params, NEW).interval(0.95), (band.lower[0], band.upper[0])
        found.append([true.cdf(upper) - true.cdf(lower - below) for lower, upper in both])
    means, errors = 100 * np.mean(found, 0), 100 * np.std(found, 0) / FOR_COVERAGE**0.5
    return {"plug-in": means[0], "calibrated": means[1], "its Monte Carlo error": errors[1]}


def given_the_effects(groups: int, size: int, variance: float, rng: np.random.Generator) -> float:
    """The coverage of a group's mean, whose true distribution given the data is normal."""
    g, share, found = np.arange(groups).repeat(size), variance / (variance + 1 / size), []
    for _ in range(FOR_COVERAGE):
        y = rng.normal(0, variance**0.5, groups)[g] + rng.normal(size=len(g))
        fit = hola.regress("y ~ 1 + (1 | g)", {"y": y, "g": g})
        band = fit.predict({"g": np.arange(groups)}, effects=True)
        true = stats.norm(share * y.reshape(groups, size).mean(axis=1), (share / size) ** 0.5)
        found.append(true.cdf(band.upper) - true.cdf(band.lower))
    return 100 * float(np.mean(found))


def size(family: str, link: str | None, rng: np.random.Generator) -> dict[str, float]:
    """In a balanced design the contrasts' correlations are fixed, and so is the cut."""
    group = np.arange(LEVELS).repeat(EACH)
    y = rng.gamma(3.0, size=(FOR_SIZE, len(group)))
    y = rng.normal(size=y.shape) if family == "normal" else y
    one = hola.regress("y ~ factor(g)", {"y": y[0], "g": group}, family, link=link)
    pairs = one.contrasts("g", method="wald", adjust="tukey")
    linear = np.log if link else np.asarray
    cut = pairs.statistic[0] * (linear(pairs.upper[0]) / linear(pairs.estimate[0]) - 1)
    largest = dict.fromkeys(["wald", "r", "rstar"], np.zeros(FOR_SIZE))
    for a, b in itertools.combinations(range(LEVELS), 2):
        order = [a, b, *(k for k in range(LEVELS) if k not in (a, b))]
        moved = y.reshape(-1, LEVELS, EACH)[:, order].reshape(y.shape)
        fits = one.model.fit_many(one.data | {"y": moved})
        for name in largest:
            largest[name] = np.fmax(largest[name], np.abs(fits.test("beta[1]", 0, name).statistic))
    shares = (100 * np.mean(x > cut) for x in largest.values())
    return dict(zip(["Wald", "r", "r*"], shares, strict=True))


def main() -> None:
    warnings.simplefilter("ignore", hola.HolaWarning)
    rng = np.random.default_rng(0)
    covered = {name: coverage(design, rng) for name, design in designs()}
    table = pd.DataFrame.from_dict(covered, "index").rename_axis("coverage, %")
    publish("simulations.md", "new observation", markdown(table))
    given = {
        f"{count} groups of {each}": {
            f"variance {x:g}": given_the_effects(count, each, x, rng) for x in (0.05, 0.25, 1, 4)
        }
        for count, each in ((5, 2), (10, 3))
    }
    table = pd.DataFrame.from_dict(given, "index").rename_axis("coverage, %")
    publish("simulations.md", "given the effects", markdown(table))
    sizes = {"normal": size("normal", None, rng), "gamma": size("gamma", "log", rng)}
    table = pd.DataFrame.from_dict(sizes, "index").rename_axis("size, %")
    publish("simulations.md", "simultaneous", markdown(table))


if __name__ == "__main__":
    main()
