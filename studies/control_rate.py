"""Guolo's coverage of the slope in control rate regression, from Poisson counts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import hola
from hola import Arrays
from hola.models.control_rate import model
from studies.report import markdown, panels, percentages, publish, tidy

NAMES = {"wls": "WLS", "r": "r", "rstar_observed": "r*, observed", "rstar_unguarded": "r*"}
SIZES, TAUS = (5, 10, 20), (0.1, 0.3, 0.5, 0.7, 0.9, 1.2, 1.5, 2)
CONTROL_RISK = {"mu": -2.5, "sigma2": 1.0}  # the paper does not give this distribution


def generator(key: jax.Array, p: Arrays, d: Arrays, ratio: bool) -> Arrays:
    """eta is the treated arm's log rate, or with `ratio` the log rate ratio."""
    keys, count = jax.random.split(key, 4), len(d["y"])
    xi = hola.Normal(p["mu"], var=p["sigma2"]).sample(keys[0], (count,))
    eta = hola.Normal(p["beta0"] + p["beta1"] * xi, var=p["tau2"]).sample(keys[1])
    time = jax.random.uniform(keys[2], (count, 2), minval=100, maxval=5000)
    events = hola.Poisson(time * jnp.exp(jnp.stack([eta + ratio * xi, xi], axis=1))).sample(keys[3])
    half, change = 0.5 * (events == 0), np.array([[1.0, -1.0 * ratio], [0.0, 1.0]])
    y = jnp.log((events + half) / (time + half)) @ change.T
    return {"y": y, "gamma": change / (events + half)[:, None] @ change.T}


def main() -> None:
    truths = [{"beta0": 0, "beta1": 1, "tau2": tau**2, **CONTROL_RISK} for tau in TAUS]
    designs = [{"gamma": np.tile(np.eye(2), (n, 1, 1))} for n in SIZES]
    figure, axes = panels(2, 3)
    tables, faults, spikes = [], 0, 0
    for form, row in zip(("rate", "ratio"), axes, strict=True):
        draw = functools.partial(generator, ratio=form == "ratio")
        study = hola.study(
            model, truths, designs, "beta1", None, list(NAMES), [], replicates=5000, generator=draw
        )
        frame = study.to_frame().query("quantity == 'coverage'")
        frame = frame.assign(tau=(frame.tau2**0.5).round(2))
        rstar = frame.query("method == 'rstar_unguarded'")
        faults += rstar.filter(regex="singular|converged|local|adjustment").sum().sum()
        spikes += rstar["erratic"].sum()
        tables.append(
            percentages(frame.query("tau in (0.1, 0.5, 1.2, 2)"), ["n", "tau"], NAMES).add_prefix(
                f"{form}: "
            )
        )
        for n, ax in zip(SIZES, row, strict=True):
            study.plot("coverage", where={"n": n}, ax=ax).set(
                title=f"{form}, {n} studies", xlabel="τ²"
            )
    table = pd.concat(tables, axis=1).rename_axis(["n", "τ"])
    total = 2 * 5000 * len(SIZES) * len(TAUS)
    note = (
        f"In {total:,} replicates r\\* had {spikes:,} spikes, and {faults:,} other unsound flags."
    )
    publish("simulations.md", "control_rate", markdown(table), note, figure=tidy(figure, NAMES))


def beside_the_restricted() -> None:
    truths = [{"beta0": 0, "beta1": 1, "tau2": tau**2, **CONTROL_RISK} for tau in (0.1, 0.5, 1.2)]
    designs = [{"gamma": np.tile(np.eye(2), (n, 1, 1))} for n in SIZES[:2]]
    names, tables = {"rstar": "r*", "restricted": "restricted r*"}, []
    for form in ("rate", "ratio"):
        draw = functools.partial(generator, ratio=form == "ratio")
        study = hola.study(
            model, truths, designs, "beta1", None, list(names), [], replicates=1000, generator=draw
        )
        frame = study.to_frame().query("quantity == 'coverage'")
        frame = frame.assign(tau=(frame.tau2**0.5).round(2))
        tables.append(percentages(frame, ["n", "tau"], names).add_prefix(f"{form}: "))
    table = pd.concat(tables, axis=1).rename_axis(["n", "τ"])
    publish("simulations.md", "control_rate_restricted", markdown(table))


if __name__ == "__main__":
    main()
    beside_the_restricted()
