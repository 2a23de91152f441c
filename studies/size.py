"""The size of the 5% test of beta with few studies."""

import functools

import jax
import numpy as np
import pandas as pd

import hola
from hola import Array, Arrays
from hola.models.meta_analysis import model
from studies.report import markdown, panels, percentages, publish, tidy

NAMES = {
    "dl": "DL",
    "hk": "Hartung–Knapp",
    "r": "r",
    "rstar_observed": "r*, observed",
    "rstar": "r*",
    "bartlett": "Bartlett",
    "median": "median-penalised",
}
SIZES = (3, 5, 10, 20)


def brockwell_gordon(key: jax.Array, shape: tuple[int, ...]) -> Array:
    """Variances 0.25 χ²₁, restricted to (0.009, 0.6)."""
    return 0.25 * jax.random.truncated_normal(key, 0.036**0.5, 2.4**0.5, shape) ** 2


def generator(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    first, second = jax.random.split(key)
    v = brockwell_gordon(first, d["v"].shape)
    return {"v": v, "y": hola.Normal(p["beta"], var=v + p["tau2"]).sample(second)}


def main() -> None:
    truths = [{"beta": 0.5, "tau2": tau2} for tau2 in (0, 0.03, 0.1, 0.5)]
    designs = [{"v": np.ones(k)} for k in SIZES]
    run = functools.partial(hola.study, model, truths, designs, estimators=[], generator=generator)
    study = run(methods=list(NAMES), replicates=100_000)
    slow = run(methods="bootstrap", resamples=199, replicates=10_000)
    frame = pd.concat([study.to_frame(), slow.to_frame()]).query("quantity == 'size'")
    table = percentages(frame, ["n", "tau2"], NAMES | {"bootstrap": "bootstrap"}).rename_axis(
        ["K", "τ²"]
    )
    worst = pd.DataFrame(
        {
            "largest size": table.max(),
            "mean excess over 5": (table - 5).clip(lower=0).mean(),
            "mean distance from 5": (table - 5).abs().mean(),
        }
    ).T
    figure, axes = panels(1, 4)
    for k, ax in zip(SIZES, axes, strict=True):
        study.plot("size", where={"n": k}, ax=ax).set(title=f"{k} studies", xlabel="τ²")
    publish(
        "simulations.md", "size", markdown(table), markdown(worst, 2), figure=tidy(figure, NAMES)
    )


if __name__ == "__main__":
    main()
