"""Two fits, of which one is the other with some parameters held."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from hola._base.errors import HolaError, warn
from hola._base.status import FAILED, has
from hola._core.constrain import hold
from hola._core.estimate import Estimate
from hola._declaration.layout import FIXED
from hola._declaration.tracing import WEIGHTS
from hola._inference.bootstrap import with_tails
from hola._inference.draws import estimate_with_enough_draws
from hola._inference.fixed_start_weights import one_by_one
from hola._inference.posing import redrawn, unpadded
from hola._statistics.evaluation import Evaluation, Method, evaluation

_SAME = 1e-6  # maxima of one function, found twice
_MOST_TRIES = 100


def check_comparable(small: Estimate, large: Estimate) -> None:
    """An entry may differ only in its columns, as a design matrix does."""
    if {small.solver.estimator, large.solver.estimator} != {"ml"}:
        raise HolaError("compare takes two fits by maximum likelihood; or with no method, by REML.")
    if small.problem.layout.size == large.problem.layout.size:
        raise HolaError("The fits have equally many parameters, so neither is nested in the other.")
    ours, theirs = (
        unpadded(p, p.data) | {"weights": p.data.get(WEIGHTS, np.zeros((1, 0)))[:, : p.units]}
        for p in (small.problem, large.problem)
    )
    rows = [x["y"].shape[1] for x in (ours, theirs) if "y" in x and x["y"].ndim > 1]
    if len(set(rows)) > 1:
        raise HolaError(
            f"The fits are to different data: {rows[0]:,} rows against {rows[1]:,}. If one lost "
            "rows with missing values, fit both to the rows that are complete."
        )
    for name in sorted(ours.keys() & theirs.keys()):
        a, b = ours[name], theirs[name]
        in_columns = name != "y" and a.ndim > 2 and a.shape[1] == b.shape[1] and a.shape != b.shape
        if small.count != large.count or not (in_columns or np.array_equal(a, b, equal_nan=True)):
            raise HolaError(f"The fits are to different data: they differ in {name!r}.")


def embedding(
    small: Estimate, large: Estimate, labels: tuple[Sequence[str], Sequence[str]]
) -> tuple[list[int], np.ndarray] | None:
    """Which coordinates of the larger fit, held at which values, give the smaller one's maximum."""
    layout, usable = large.problem.layout, small.usable & large.usable
    for indices in itertools.islice(_guesses(small, large, labels), _MOST_TRIES):
        zero = np.zeros(1)
        given = [small.problem.data.get(FIXED + layout.names[k], zero) for k in indices]
        values = np.column_stack([np.broadcast_to(x, large.count) for x in given])
        if all(layout.ranges[k].contains(x).all() for k, x in zip(indices, values.T, strict=True)):
            gap = hold(large, indices, values).value - small.optimum.value
            if np.all(
                np.abs(gap[usable]) < _SAME * (1 + 1e-3 * np.abs(small.optimum.value[usable]))
            ):
                return indices, values
    return None


def _guesses(
    small: Estimate, large: Estimate, labels: tuple[Sequence[str], Sequence[str]]
) -> Iterator[list[int]]:
    size, df = len(labels[1]), len(labels[1]) - len(labels[0])
    if len(unmatched := [k for k in range(size) if labels[1][k] not in labels[0]]) == df:
        yield unmatched
    yield from map(list, itertools.combinations(range(size), df))


def by_their_maxima(small: Estimate, large: Estimate, method: Method) -> Evaluation:
    """W, where the hypothesis is known only as the smaller model."""
    if method.name not in ("r", "bootstrap"):
        raise HolaError(
            f'method="{method.name}" needs the smaller fit to be the larger with parameters at 0, '
            'or at values given by fixed=, and it is not. Use method="r" or "bootstrap".'
        )
    w = _deviance(small, large)
    if np.any(w < -_SAME):
        raise HolaError("The smaller fit has the higher likelihood, so the models are not nested.")
    warn(
        "hola cannot confirm that these models are nested, and that their log-likelihoods keep the "
        "same constants. If the smaller is on a bound of the larger, only the bootstrap holds."
    )
    found = evaluation(small.optimum.status | large.optimum.status, statistic=w.clip(0))
    if method.name == "r":
        return found
    whole = one_by_one(large.problem)

    def again(refit: Estimate, members: np.ndarray) -> np.ndarray:
        drawn = {name: refit.problem.data[name] for name in refit.problem.likelihood.random}
        rows = {name: np.arange(whole.data[name].shape[1]) for name in drawn}  # padding may differ
        drawn = {name: x.take(rows[name], axis=1, mode="clip") for name, x in drawn.items()}
        problem = redrawn(whole.take(members), drawn, np.asarray(refit.problem.replicate))
        return _deviance(refit, estimate_with_enough_draws(problem, "ml")).clip(0)

    return with_tails(found, small, small.optimum.theta, again, method, squared=True)


def _deviance(small: Estimate, large: Estimate) -> np.ndarray:
    failed = has(small.optimum.status | large.optimum.status, FAILED)
    return np.where(failed, np.nan, 2 * (large.optimum.value - small.optimum.value))
