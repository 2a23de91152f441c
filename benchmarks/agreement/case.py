"""One analysis, with R's answers."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

import hola
from hola._tables.reader import Source


@dataclasses.dataclass
class Case:
    set: str
    family: str
    response: str
    fixed: str
    used: list[str]
    columns: list[str]
    declared: bool  # a frame with R's types, or else a file
    X: list[list[float]]
    rank: int
    levels: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    random: str = ""  # the random terms, each after a plus
    weights: str | None = None
    loglik: float | None = None
    seconds: float = np.nan
    predictions: list[float] = dataclasses.field(default_factory=list)
    ratios: list[float] = dataclasses.field(default_factory=list)
    successes: list[float] = dataclasses.field(default_factory=list)  # of a binomial response
    factor: str | None = None
    means: dict[str, float] = dataclasses.field(default_factory=dict)
    tukey: list[float] | None = None  # p-values
    covariate: str | None = None
    slopes: list[float] | None = None
    within: list[float] | None = None  # the fitted values given the effects
    deviations: list[float] | None = None
    restricted: float | None = None
    exponentials: list[float] | None = None  # of the coefficients
    predictor: list[float] | None = None  # the linear one, of a case from further.R
    exact: dict[str, list[float]] = dataclasses.field(default_factory=dict)  # see `exact_gaps`

    @property
    def formula(self) -> str:
        return f"{self.response} ~ {self.fixed} {self.random}".strip()

    @property
    def link(self) -> str | None:
        return "log" if self.family == "gamma" else None

    def frame(self, path: Path) -> pd.DataFrame:
        types = {name: pd.CategoricalDtype(levels) for name, levels in self.levels.items()}
        return pd.read_csv(path, dtype=types, keep_default_na=False, na_values=["NA", ""])

    def fitted(self, data: Source) -> hola.Regression:
        """R's packages integrate by Laplace's method."""
        how = "laplace" if self.random and self.family != "normal" else None
        return hola.regress(
            self.formula, data, self.family, link=self.link, weights=self.weights, integration=how
        )
