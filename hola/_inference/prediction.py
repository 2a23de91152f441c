"""The mean of the response for new data, as a function of the parameters."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from hola._base.effort import Effort
from hola._base.errors import HolaError, quoted
from hola._base.settings import own_settings
from hola._base.types import Array, Arrays
from hola._core.estimate import Estimate
from hola._core.interest import FIRST, Interest
from hola._core.problem import Problem
from hola._declaration import data as checks
from hola._declaration.layout import FIXED
from hola._declaration.likelihood import Likelihood
from hola._declaration.parameters import Entries, real
from hola._declaration.specification import Specification
from hola._declaration.tracing import Traced
from hola._execution.bundled import is_ours
from hola._families.base import Family
from hola._inference.labels import frames_in
from hola._inference.posing import check_indices, unpadded
from hola._internals.programs import depends_on_input

AT_ZERO = (
    "These are at latent effects of zero, as for a typical group. They are not averaged over the "
    "effects, which gives other values unless the link is the identity."
)
_ASIDE = 0.01  # from the estimate, where a coefficient of 0 could hide what a term reads
_ROUNDING = 1e-11


def average(model: Specification, p: Arrays, data: Arrays) -> Array:
    """The mean of y, in its shape, with any latent effects at their own means."""
    if model.distribution is None:
        raise HolaError("The response has a mean only in a model that is given by distribution=.")
    d = Entries("data", {name: jnp.asarray(x) for name, x in data.items()})
    priors = model.latent(p, d) if model.latent else {}
    effects = {name: jnp.broadcast_to(x.mean, x.shape) for name, x in priors.items()}  # type: ignore[attr-defined]
    made = model.distribution(Entries("parameter", {**p, **effects}), d)
    if not isinstance(made, Family) and not hasattr(made, "mean"):
        raise HolaError(f"{type(made).__name__} does not say what its mean is.")
    mean = made.average() if isinstance(made, Family) else made.mean
    return jnp.broadcast_to(mean, jnp.broadcast_shapes(jnp.shape(mean), data["y"].shape))


def mean_for(estimate: Estimate, new: checks.Data, labels: Sequence[str]) -> Interest:
    problem = estimate.problem
    model, layout, theta = problem.model, problem.layout, np.zeros(problem.layout.size)
    _check_order(new, labels)
    data, by_row, lacking = _completed(problem, new)
    fixed = {FIXED + name: np.zeros(()) for name in layout.fixed}
    of_both = lambda data, theta: average(model, layout.unpack(theta, fixed), data)
    traced = Traced("the distribution of the new data", of_both, data, theta)
    with own_settings():
        depends = lambda name: depends_on_input(
            lambda x: traced({**data, name: x}, theta), data[name]
        )
        if needed := [name for name in lacking if depends(name)]:
            raise HolaError(f"The mean depends on {quoted(needed)}, which the new data lack.")
        if traced.looks_up:
            check_indices(traced, traced.stray_indices(data))

    mean = problem.likelihood.interest(lambda p: average(model, p, data).ravel())
    whole = Interest("mean", real(), function=mean)
    return _row_by_row(whole, estimate, data, by_row) or whole


def _row_by_row(
    whole: Interest, estimate: Estimate, data: Arrays, by_row: list[str]
) -> Interest | None:
    """The same, if each row's mean reads that row alone.

    The rows are then data, so one kernel serves any number of them in proportionate time.
    """
    problem, layout = estimate.problem, estimate.problem.layout
    if "y" not in by_row or len(data["y"]) != whole.length:
        return None
    rows = {name: data[name][:, None] for name in by_row}
    one = {name: x[0] for name, x in rows.items()} | {FIXED + x: np.zeros(()) for x in layout.fixed}

    def mean(given: Arrays, theta: Array) -> Array:
        row = {**data, **{name: given[name] for name in by_row}}
        return average(problem.model, layout.unpack(theta, given), row).reshape(1)

    try:
        each = Interest(
            "mean", real(), None, Traced("interest", mean, one, np.zeros(layout.size)), rows=rows
        )
    except HolaError:  # the model takes no data set of one row
        return None
    if is_ours(problem.model):
        return each
    first = problem.take(FIRST)
    theta = estimate.optimum.theta[estimate.usable.argmax(), None]
    for point in theta, theta * (1 - _ASIDE * np.linspace(1, 2, layout.size)) + _ASIDE:
        together = first.run(_all_at_once, point, effort=Effort.LEAST, function=whole.function)[0]
        apart = each.one_each(np.arange(whole.length)).at(first, point)[0]
        if not np.allclose(apart, together, _ROUNDING, 0):
            return None
    return each


def _all_at_once(
    data: Arrays, theta: Array, *, likelihood: Likelihood, function: Traced[Array]
) -> Array:
    return function(data, theta)


def _completed(problem: Problem, new: checks.Data) -> tuple[Arrays, list[str], list[str]]:
    """With every entry that the model reads; those that have rows; and those that are fillers."""
    fitted = {name: x[0] for name, x in unpadded(problem, problem.data).items()}
    given = {name: x for name, x in checks.as_arrays(new, {}).items() if name in fitted}
    rows = np.shape(fitted.get("y", 0))[:1]
    by_row = [name for name, x in fitted.items() if rows and x.shape[:1] == rows]
    given |= {name: np.atleast_1d(given[name]) for name in by_row if name in given}
    lengths = {len(given[name]) for name in by_row if name in given}
    if len(lengths) > 1:
        raise HolaError(f"The entries of the new data differ in length: {sorted(lengths)}.")
    checks.invalid_members({name: x[None] for name, x in given.items() if name != "y"}, {}, 1)
    for name, x in given.items():
        if fitted[name].dtype.kind != "f" and np.all(x == np.round(x)):
            given[name] = x.astype(fitted[name].dtype)
    lacking = [name for name in by_row if name not in given]
    fillers = {name: fitted[name][:1].repeat(max(lengths, default=1), axis=0) for name in lacking}
    return fitted | fillers | given, by_row, lacking


def _check_order(new: checks.Data, labels: Sequence[str]) -> None:
    for name, columns in frames_in(new).items():
        fitted = [label for label in labels if label in columns]
        if fitted != [column for column in columns if column in labels]:
            raise HolaError(
                f"The columns of {name!r} must be in the fitted order: {quoted(fitted)}."
            )
