"""Higher-order likelihood asymptotics: r*, bias reduction and Bartlett's test for any model.

Each name is imported when it is first used, so that `hola --help` need not wait for JAX.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING

from hola._base import collector as _collector
from hola._version import __version__

if TYPE_CHECKING:
    from hola import datasets, meta, models, pure, toolkit
    from hola._api.answers import Interval, Test
    from hola._api.band import Band
    from hola._api.check import Check
    from hola._api.effects import Effects
    from hola._api.fit import Fit
    from hola._api.model import Model
    from hola._api.profile import Profile
    from hola._api.residuals import Residuals
    from hola._api.surface import Surface
    from hola._base.errors import HolaError, HolaWarning
    from hola._base.status import Status
    from hola._base.types import Array, Arrays
    from hola._declaration.information import Information
    from hola._declaration.parameters import (
        between,
        count,
        covariance,
        nonnegative,
        ordered,
        positive,
        real,
        scan,
        simplex,
    )
    from hola._execution.options import options
    from hola._expectation.parts import Likelihood
    from hola._families.blocks import blocks
    from hola._families.censored import Censored
    from hola._families.counts import BetaBinomial, Binomial, Categorical, NegativeBinomial, Poisson
    from hola._families.multivariate import LowRankNormal, MultivariateNormal
    from hola._families.positive import (
        Beta,
        Exponential,
        Gamma,
        GeneralisedPareto,
        LogNormal,
        Weibull,
    )
    from hola._families.real_line import GEV, Normal, StudentT
    from hola._families.series import AR1
    from hola._families.zero_inflated import ZeroInflated
    from hola._latent.gauss_hermite import integrate
    from hola._regression.frame import design
    from hola._regression.labelled import Contrasts, Means, Ratios, Slopes, Variances
    from hola._regression.regress import regress
    from hola._regression.result import Regression
    from hola._screen.result import Screen
    from hola._screen.screen import screen
    from hola._study.named import study
    from hola._study.result import Study
    from hola._study.scenario import Replicates


__all__ = [
    "AR1",
    "Array",
    "Arrays",
    "Band",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "Censored",
    "Check",
    "Contrasts",
    "Effects",
    "Exponential",
    "Fit",
    "GEV",
    "Gamma",
    "GeneralisedPareto",
    "HolaError",
    "HolaWarning",
    "Information",
    "Interval",
    "Likelihood",
    "LogNormal",
    "LowRankNormal",
    "Means",
    "Model",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Profile",
    "Ratios",
    "Regression",
    "Replicates",
    "Residuals",
    "Screen",
    "Slopes",
    "Status",
    "StudentT",
    "Study",
    "Surface",
    "Test",
    "Variances",
    "Weibull",
    "ZeroInflated",
    "__version__",
    "between",
    "blocks",
    "count",
    "covariance",
    "datasets",
    "design",
    "integrate",
    "meta",
    "models",
    "nonnegative",
    "options",
    "ordered",
    "positive",
    "pure",
    "real",
    "regress",
    "scan",
    "screen",
    "simplex",
    "study",
    "toolkit",
]
_HOMES = {
    name: module
    for module, names in {
        "_declaration.information": "Information",
        "_declaration.parameters": "between count covariance nonnegative ordered positive real "
        "scan simplex",
        "_base.errors": "HolaError HolaWarning",
        "_execution.options": "options",
        "_families.censored": "Censored",
        "_families.counts": "BetaBinomial Binomial Categorical NegativeBinomial Poisson",
        "_families.blocks": "blocks",
        "_families.multivariate": "LowRankNormal MultivariateNormal",
        "_families.positive": "Beta Exponential Gamma GeneralisedPareto LogNormal Weibull",
        "_families.zero_inflated": "ZeroInflated",
        "_families.series": "AR1",
        "_screen.result": "Screen",
        "_screen.screen": "screen",
        "_regression.frame": "design",
        "_regression.labelled": "Contrasts Means Ratios Slopes Variances",
        "_regression.regress": "regress",
        "_regression.result": "Regression",
        "_api.residuals": "Residuals",
        "_families.real_line": "GEV Normal StudentT",
        "_api.model": "Model",
        "_study.named": "study",
        "_latent.gauss_hermite": "integrate",
        "_expectation.parts": "Likelihood",
        "_api.band": "Band",
        "_api.check": "Check",
        "_api.effects": "Effects",
        "_api.fit": "Fit",
        "_api.answers": "Interval Test",
        "_api.profile": "Profile",
        "_api.surface": "Surface",
        "_base.status": "Status",
        "_study.result": "Study",
        "_study.scenario": "Replicates",
        "_base.types": "Array Arrays",
    }.items()
    for name in names.split()
}

# In a checkout, the model files sit beside this package; an installation moves them into it.
_ROOT = Path(__file__).parents[1]
if (_ROOT / "models" / "meta_analysis.py").is_file() and not (_ROOT / "hola" / "models").exists():
    __path__.append(str(_ROOT))


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'hola' has no attribute {name!r}")
    with _collector.uncollected():
        home = importlib.import_module(f"hola.{_HOMES.get(name, name)}")
    return globals().setdefault(name, getattr(home, name) if name in _HOMES else home)


def __dir__() -> list[str]:
    return __all__
