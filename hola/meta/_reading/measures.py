"""The effect measures, and the sets of columns that give each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hola.meta import effects


class Measure(NamedTuple):
    name: str
    function: Callable[..., effects.Effects] | None = None  # of the raw data
    shown_as: str | None = None  # the name of its back-transform


MEASURES = {
    "or": Measure("log odds ratio", effects.log_odds_ratio, "odds ratio"),
    "rr": Measure("log risk ratio", effects.log_risk_ratio, "risk ratio"),
    "rd": Measure("risk difference", effects.risk_difference),
    "md": Measure("mean difference", effects.mean_difference),
    "smd": Measure("standardised mean difference", effects.standardised_mean_difference),
    "rom": Measure("log ratio of means", effects.log_ratio_of_means, "ratio of means"),
    "irr": Measure("log rate ratio", effects.log_rate_ratio, "rate ratio"),
    "rate": Measure("log rate", effects.log_rate, "rate"),
    "proportion": Measure("logit proportion", effects.logit_proportion, "proportion"),
    "mean": Measure("mean", effects.single_mean),
    "z": Measure("Fisher's z", effects.fisher_z, "correlation"),
    "hr": Measure("log hazard ratio", None, "hazard ratio"),
    "ratio": Measure("log ratio", None, "ratio"),
    "effect": Measure("effect"),
}
RATIOS = ("ratio", "or", "rr", "hr", "irr", "rom")

Layout = tuple[str, ...]
COUNTS = ("events_treated", "n_treated", "events_control", "n_control")
CELLS = ("events_treated", "nonevents_treated", "events_control", "nonevents_control")
RATES = ("events_treated", "time_treated", "events_control", "time_control")
MEANS = tuple(f"{x}_{arm}" for arm in ("treated", "control") for x in ("mean", "sd", "n"))
MEANS_WITH_ERRORS = tuple(role.replace("sd_", "se_") for role in MEANS)
RATE, PROPORTION = ("events", "time"), ("events", "n")
# Sets of roles in order of preference, each with the measures that it yields. With none, it holds
# ready-made effects, and a measure only says what they are.
LAYOUTS: dict[Layout, tuple[str, ...]] = {
    ("effect", "variance"): (),
    ("effect", "se"): (),
    ("effect", "weight"): (),
    COUNTS: ("or", "rr", "rd"),
    CELLS: ("or", "rr", "rd"),
    RATES: ("irr",),
    MEANS: ("md", "smd", "rom"),
    ("ratio", "lower", "upper"): RATIOS,
    ("effect", "lower", "upper"): (),
    ("correlation", "n"): ("z",),
    RATE: ("rate",),
}
# A sample size or a count may be a mere covariate, so these come after any reading of the others.
LAST_RESORTS: dict[Layout, tuple[str, ...]] = {
    MEANS_WITH_ERRORS: ("md", "smd", "rom"),
    ("o_minus_e", "variance"): RATIOS,
    ("ratio", "se"): RATIOS,
    ("ratio", "variance"): RATIOS,
    PROPORTION: ("proportion",),
    ("events", "nonevents"): ("proportion",),
    ("mean", "sd", "n"): ("mean",),
    ("mean", "se"): ("mean",),
}


def back(shown_as: str | None, values: ArrayLike) -> np.ndarray:
    """From the scale of the analysis to the natural one."""
    with np.errstate(over="ignore"):
        if shown_as == "proportion":
            return 1 / (1 + np.exp(-np.asarray(values)))
        return np.tanh(values) if shown_as == "correlation" else np.exp(values)


def forth(shown_as: str | None, values: np.ndarray) -> np.ndarray:
    if shown_as == "proportion":
        return np.log(values) - np.log1p(-np.asarray(values))
    return np.arctanh(values) if shown_as == "correlation" else np.log(values)
