"""Tests that trials with different designs, or sets of treatments, agree (Higgins et al., 2012)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hola import Status
from hola.meta._reading.networks.trials import Trial
from hola.models.network import model

TESTS = {
    "q": "Q between designs",
    "f": "F between designs",
    "r": "Likelihood ratio",
    "rstar": "Skovgaard's W*",
    "restricted": "Restricted W*",
}
_MOST_TESTED = 30  # coefficients with inconsistency, for its likelihood ratio test


class Inconsistency(NamedTuple):
    """A χ² statistic; or for the F test, `df` times F."""

    statistic: float
    df: int
    pvalue: float
    status: Status


def inconsistency(
    data: Mapping[str, np.ndarray], trials: Sequence[Trial], by_likelihood: bool
) -> dict[str, Inconsistency]:
    """Each design may have effects of its own. All but Q allow for heterogeneity within designs."""
    from scipy.optimize import brentq
    from scipy.special import chdtrc, fdtrc

    present, X = data["present"] > 0, data["X"]
    wider = _with_designs(X, present, trials)
    if not (df := wider.shape[-1] - X.shape[-1]):
        return {}
    both, identity = present[..., None] & present[:, None], np.eye(present.shape[1])

    def sums_of_squares(tau2: float) -> tuple[float, float]:
        """Between designs and within them, each weighted by the covariance at this τ²."""
        root = np.linalg.cholesky(np.where(both, data["V"] + tau2 * (identity + 1) / 2, identity))
        y, whitened = (np.linalg.solve(root, x)[present] for x in (data["y"][..., None], wider))
        full, consistent = (x @ np.linalg.lstsq(x, y)[0] for x in (whitened, whitened[:, :-df]))
        return float(np.sum((full - consistent) ** 2)), float(np.sum((y - full) ** 2))

    between, within = sums_of_squares(0.0)
    found = {"q": Inconsistency(between, df, float(chdtrc(df, between)), Status.OK)}
    if not (residual_df := int(present.sum()) - wider.shape[-1]):
        return found
    # As Hartung and Knapp do, at the τ² where the spread within designs is as expected.
    if within > residual_df:
        most = 2 * float(np.sum(data["y"][present] ** 2))
        tau2 = brentq(lambda x: sums_of_squares(x)[1] - residual_df, 0.0, most, xtol=1e-9 * most)
        between, within = sums_of_squares(tau2)
    if within > 1e-10:
        scaled = between / (within / residual_df)
        found["f"] = Inconsistency(
            scaled, df, float(fdtrc(df, residual_df, scaled / df)), Status.OK
        )
    if by_likelihood and wider.shape[-1] <= _MOST_TESTED:
        fit = model.fit({**data, "X": wider})
        for method in ("r", "rstar", "restricted"):
            test = fit.test(fit.labels[-df - 1 : -1], method=method)
            w = float(test.statistic ** (2 if df == 1 else 1))
            found[method] = Inconsistency(w, df, float(test.pvalue), Status(int(test.status)))
    return found


def _with_designs(X: np.ndarray, present: np.ndarray, trials: Sequence[Trial]) -> np.ndarray:
    """X, and then columns that span whatever more the designs' own effects can fit."""
    designs = [frozenset(trial.treatments) for trial in trials]
    own = np.hstack(
        [
            (X * np.array([own == x for own in designs])[:, None, None])[present]
            for x in dict.fromkeys(designs)
        ]
    )
    own = own[:, own.any(axis=0)]
    axes, sizes, _ = np.linalg.svd(own - X[present] @ np.linalg.lstsq(X[present], own)[0], False)
    more = axes[:, sizes > 1e-8]
    wider = np.zeros((*present.shape, X.shape[-1] + more.shape[1]))
    wider[present] = np.c_[X[present], more]
    return wider
