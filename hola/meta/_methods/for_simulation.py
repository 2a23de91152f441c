"""The classical methods in the form that `hola.study` is given them."""

import functools
from collections.abc import Callable

import numpy as np

from hola import Array, HolaError, Replicates
from hola.meta._analyses.control_rate import least_squares
from hola.meta._methods import classical
from hola.meta._methods.answers import Question, Row
from hola.meta._methods.catalogue import RESAMPLING, Batch


def _studies(batch: Replicates, method: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """y, v and X. An invalid replicate gets harmless values."""
    data, parameters = batch.data, {name.partition("[")[0] for name in batch.parameters}
    if not ("v" in data and data["y"].ndim == 2 and parameters == {"beta", "tau2"}):
        raise HolaError(
            f"{method!r} is for models like meta_analysis: data y and v, parameters beta and tau2."
        )
    y, v = (np.where(batch.invalid[:, None], 1.0, data[name]) for name in ("y", "v"))
    return y, v, np.asarray(data.get("X", np.ones((1, y.shape[1], 1))))


def _estimates(method: str, batch: Replicates) -> Array:
    data = classical.Data.of(*_studies(batch, method))
    tau2 = classical.moment_estimate(data, method)
    return np.column_stack([classical.weighted(data, tau2).coefficients, tau2])


def _test(method: str, batch: Replicates, value: float) -> Row:
    name, coefficients = batch.interest, [*batch.parameters[:-1]]
    question = Question(name, value, batch.alternative, 0.95, batch.seed, batch.resamples, False)
    if method == "wls":
        if name != "beta1" or "gamma" not in batch.data:
            raise HolaError("'wls' tests beta1 in the control_rate model.")
        return least_squares(batch.data["y"], batch.data["gamma"], question)
    studies = _studies(batch, method)
    if name not in coefficients:
        raise HolaError(f"{method!r} can test only a coefficient.")
    row = Batch(*studies, coefficients, question, first=batch.first).row(method)
    if row is None:
        raise HolaError(
            f"{method!r} can test only a lone intercept, or a slope beside an intercept."
        )
    return row


_MOMENTS = ("fe", "dl", "eb")
STUDY_METHODS: dict[str, Callable[[Replicates, float], Row]] = {
    key: functools.partial(_test, key)
    for key in (*_MOMENTS, "hk", "hk_truncated", *RESAMPLING[1:], "wls")
}
STUDY_ESTIMATORS: dict[str, Callable[[Replicates], Array]] = {
    key: functools.partial(_estimates, key) for key in _MOMENTS
}
