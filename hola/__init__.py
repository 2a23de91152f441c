"""Higher-order likelihood asymptotics: r*, bias reduction and Bartlett's test for any model."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hola._declaration.families import (
    Beta,
    Binomial,
    Exponential,
    Gamma,
    MultivariateNormal,
    Normal,
    Poisson,
)
from hola._declaration.information import Information
from hola._declaration.parameters import between, count, nonnegative, positive, real, scan
from hola._errors import HolaError, HolaWarning
from hola._execution.options import options
from hola._model import Model
from hola._quadrature import integrate
from hola._results.check import Check
from hola._results.fit import Fit
from hola._results.inference import Interval, Test
from hola._results.profile import Profile
from hola._status import Status
from hola._study.result import Study
from hola._study.run import study
from hola._types import Array, Arrays
from hola._version import __version__

# In a checkout, the model files sit beside this package; an installation moves them into it.
_ROOT = Path(__file__).parents[1]
if (_ROOT / "models" / "meta_analysis.py").is_file() and not (_ROOT / "hola" / "models").exists():
    __path__.append(str(_ROOT))

if TYPE_CHECKING:
    from hola import datasets, meta, models

__all__ = [
    "Array",
    "Arrays",
    "Beta",
    "Binomial",
    "Check",
    "Exponential",
    "Fit",
    "Gamma",
    "HolaError",
    "HolaWarning",
    "Information",
    "Interval",
    "Model",
    "MultivariateNormal",
    "Normal",
    "Poisson",
    "Profile",
    "Status",
    "Study",
    "Test",
    "__version__",
    "between",
    "count",
    "datasets",
    "integrate",
    "meta",
    "models",
    "nonnegative",
    "options",
    "positive",
    "real",
    "scan",
    "study",
]


def __getattr__(name: str) -> Any:
    if name in ("datasets", "meta", "models"):
        return importlib.import_module(f"hola.{name}")
    raise AttributeError(f"module 'hola' has no attribute {name!r}")
