"""Coverage where r* is at its limits: many nuisance parameters, a bound, and a moving support."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd

import hola
from hola.models.meta_analysis import model as meta_analysis
from studies.report import markdown, publish

REPLICATES, RESAMPLES = 4000, 1999
VARIANCES = {
    "equal": np.full(6, 0.1),
    "unequal": np.geomspace(0.03, 0.4, 6),
    "one large trial": np.array([0.005, 0.1, 0.1, 0.15, 0.2, 0.3]),
}
STRATA = {  # a parameter for each stratum, and one that they share, whose true value is 1
    "normal variance": lambda p, d: hola.Normal(p["own"][:, None], var=p["shared"]),
    "gamma shape": lambda p, d: hola.Gamma(p["shared"], p["shared"] * jnp.exp(p["own"][:, None])),
}


def many_nuisance_parameters() -> pd.DataFrame:
    rows = {}
    for name, distribution in STRATA.items():
        params = {"shared": hola.positive(), "own": hola.real(lambda d: len(d["y"]))}
        model = hola.Model(
            params, distribution=distribution, start=lambda d: {"shared": 1.0, "own": 0.0}
        )
        for strata, size in (5, 2), (10, 2), (20, 2), (40, 2), (80, 2), (20, 4), (80, 4):
            rng, shape = np.random.default_rng(0), (REPLICATES, strata, size)
            y = rng.normal(size=shape) if name.startswith("normal") else rng.exponential(size=shape)
            fits = model.fit_many({"y": y})
            test, modified = (fits.test("shared", 1.0, x) for x in ("rstar", "modified_profile"))
            adjustment = test.nuisance_adjustment + test.information_adjustment
            rows[name, strata, size] = {
                "typical adjustment": np.nanmedian(np.abs(adjustment)),
                "flagged": 100 * np.mean((test.status & hola.Status.LARGE_ADJUSTMENT) > 0),
                "r*": 100 * np.mean(test.pvalue > 0.05),
                "its worse tail": 100 * max(np.mean(s * test.statistic > 1.96) for s in (-1, 1)),
                "modified profile": 100 * np.mean(modified.pvalue > 0.05),
                "bootstrap": _by_the_bootstrap(model, y, fits.test("shared", 1.0, "r").statistic),
            }
    return pd.DataFrame.from_dict(rows, "index").rename_axis(["model", "strata", "of"])


def _by_the_bootstrap(model: hola.Model, y: np.ndarray, r: hola.Array) -> float:
    """Its coverage. Here r is a pivot, so one set of resamples at the truth serves every replicate.

    Each replicate is then compared with a sample of `RESAMPLES` of those, as its own would be.
    """
    drawn = model.fit({"y": y[0]}, fixed={"shared": 1.0}).simulate(len(y))
    null = model.fit_many(drawn).test("shared", 1.0, "r").statistic
    picked = np.random.default_rng(1).choice(null, (len(y), RESAMPLES))
    tails = 1 + np.array([np.sum(s * picked >= s * r[:, None], axis=1) for s in (-1, 1)])
    return 100 * np.mean(2 * tails.min(axis=0) / (1 + RESAMPLES) > 0.05)


def on_the_bound() -> pd.DataFrame:
    """How often the 5% test rejects the true τ² as too large."""
    rows = {}
    for name, v in VARIANCES.items():
        for tau2 in 0.1, 0.3:
            y = np.random.default_rng(0).normal(size=(5 * REPLICATES, 6)) * np.sqrt(v + tau2)
            fit = meta_analysis.fit_many({"y": y, "v": v})
            r, rstar = (fit.test("tau2", tau2, method, "less") for method in ("r", "rstar"))
            stuck = (rstar.status & hola.Status.OWN_BOUND) > 0
            rows[name, tau2] = {
                "τ̂² = 0": 100 * np.mean(fit.params["tau2"] == 0),
                "r": 100 * np.mean(r.pvalue <= 0.05),
                "r*": 100 * np.mean(rstar.pvalue <= 0.05),
                "own bound": 100 * np.mean(stuck),
            }
    return pd.DataFrame.from_dict(rows, "index").rename_axis(["variances", "τ²"])


def extreme_quantile() -> pd.DataFrame:
    """30 maxima, from the gallery's fit. Replicates whose fit fails are left out."""
    truth, params = (
        {"loc": 45.6, "scale": 24.9, "shape": 0.27},
        {"loc": hola.real(), "scale": hola.positive(), "shape": hola.real()},
    )
    model = hola.Model(params, distribution=lambda p, d: hola.GEV(**p))
    quantile, rows = lambda p: hola.GEV(**p).quantile(0.99), {}
    study = hola.study(
        model,
        truth,
        {"y": np.ones(30)},
        quantile,
        None,
        ["r", "tem"],
        [],
        alternative="less",
        replicates=REPLICATES,
    )
    for name, pvalues in study.pvalues.items():
        p = pvalues[~np.isnan(pvalues)]
        above, below = 100 * np.mean(p < 0.025), 100 * np.mean(p > 0.975)
        rows[name] = {
            "coverage": 100 - above - below,
            "truth above": above,
            "truth below": below,
            "failed": 100 - 100 * p.size / REPLICATES,
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("method")


def main() -> None:
    warnings.simplefilter("ignore", hola.HolaWarning)
    publish("simulations.md", "bound", markdown(on_the_bound()))
    publish("simulations.md", "extreme", markdown(extreme_quantile()))
    publish("simulations.md", "large", markdown(many_nuisance_parameters()))


if __name__ == "__main__":
    main()
