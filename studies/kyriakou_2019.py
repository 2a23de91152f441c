"""Kyriakou, Kosmidis and Sartori (2019): the Brockwell–Gordon design, and the meat study."""

import jax
import numpy as np
import pandas as pd

import hola
from hola.models import meta_analysis, meta_regression
from studies.report import markdown, panels, percentages, publish, tidy
from studies.size import brockwell_gordon

NAMES = {"ml": "ML", "mean": "mean", "median": "median"}
TESTS = ["r", "mean", "median"]
LEVELS = np.array([1, 2.5, 5, 10, 25, 50, 75, 90, 95, 97.5, 99])
PAPER = {  # the share of underestimates, then Table 3
    "ml": [72.6, 2.2, 4.5, 7.7, 13.1, 28.0, 50.0, 71.7, 86.6, 92.1, 95.3, 97.7],
    "mean": [56.6, 1.3, 3.0, 5.6, 11.1, 25.9, 49.8, 73.8, 89.0, 94.2, 96.9, 98.6],
    "median": [49.9, 1.0, 2.5, 4.9, 9.9, 25.1, 49.7, 74.7, 89.8, 94.8, 97.5, 98.9],
}


def design_study() -> None:
    with jax.enable_x64(True):
        v = np.asarray(brockwell_gordon(jax.random.key(0), (200,)))
    truths = [{"beta": 0.5, "tau2": k / 100} for k in range(11)]
    designs = [{"v": v[:k]} for k in (*range(5, 55, 5), 100, 200)]
    study = hola.study(
        meta_analysis.model,
        truths,
        designs,
        methods=TESTS,
        estimators=list(NAMES),
        replicates=10_000,
    )
    frame = (
        study.to_frame()
        .replace({"method": {"r": "ml"}})
        .query("n in (5, 10, 20, 50, 200) and tau2 in (0.03, 0.1)")
    )
    parts = {
        "τ² too low": "quantity == 'underestimation' and parameter == 'tau2'",
        "β covered": "quantity == 'coverage'",
    }
    tables = [
        percentages(frame.query(which), ["n", "tau2"], NAMES).add_prefix(f"{name}, ")
        for name, which in parts.items()
    ]
    figure, axes = panels(2, 4)
    for k, (top, bottom) in zip((5, 10, 20, 50), axes.T, strict=True):
        study.plot("underestimation", where={"n": k}, ax=top).set(
            title=f"{k} studies", xlabel="", ylim=(0.4, 0.9)
        )
        study.plot("coverage", where={"n": k}, ax=bottom).set(xlabel="τ²")
    table = pd.concat(tables, axis=1).rename_axis(["K", "τ²"])
    publish("simulations.md", "kyriakou_2019", markdown(table), figure=tidy(figure, NAMES))


def meat_study() -> None:
    meat, model = hola.meta.studies("example:meat"), meta_regression.model
    data = {
        "y": meat.y,
        "v": meat.v,
        "X": np.c_[np.ones(16), hola.datasets.load("meat").type == "processed"],
    }
    truth = model.fit(data).params
    study = hola.study(
        model,
        truth,
        data,
        "beta[1]",
        None,
        TESTS,
        list(NAMES),
        alternative="greater",
        replicates=10_000,
    )
    rows = {}
    for (estimator, name), test in zip(NAMES.items(), TESTS, strict=True):
        below = np.mean(study.estimates[estimator][0][:, -1] < truth["tau2"])
        rows[name] = 100 * np.r_[below, np.mean(study.pvalues[test].T <= LEVELS / 100, axis=0)]
        rows[f"{name}, paper"] = np.array(PAPER[estimator])
    table = pd.DataFrame(rows, ["τ² too low", *(f"p ≤ {level:g}%" for level in LEVELS)])
    publish("simulations.md", "meat", markdown(table))


if __name__ == "__main__":
    design_study()
    meat_study()
