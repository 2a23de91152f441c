"""New data for a fitted model, and functions of the parameters there, such as the mean."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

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
from hola._families.counts import Categorical
from hola._inference.labels import frames_in
from hola._inference.posing import check_indices, unpadded
from hola._internals.programs import depends_on_input

Result = TypeVar("Result")
Feature: TypeAlias = Callable[[Specification, Arrays, Arrays], Array]  # from p and the new data

AT_ZERO = (
    "These are at latent effects of zero, as for a typical group. They are not averaged over the "
    "effects, which gives other values unless the link is the identity."
)
_ASIDE = 0.01  # from the estimate, where a coefficient of 0 could hide what a term reads
_ROUNDING = 1e-11


def as_entries(data: Arrays) -> Entries:
    return Entries("data", {name: jnp.asarray(x) for name, x in data.items()})


def distribution_of(model: Specification, p: Arrays, data: Arrays) -> object:
    """Any latent effects that `p` lacks are at their own means."""
    if model.distribution is None:
        raise HolaError("The response has a mean only in a model that is given by distribution=.")
    d = as_entries(data)
    priors = model.latent(p, d) if model.latent else {}
    effects = {name: jnp.broadcast_to(x.mean, x.shape) for name, x in priors.items()}  # type: ignore[attr-defined]
    return model.distribution(Entries("parameter", {**effects, **p}) if effects else p, d)


def average(model: Specification, p: Arrays, data: Arrays) -> Array:
    """The mean of y, in its shape."""
    made = distribution_of(model, p, data)
    if not isinstance(made, Family) and not hasattr(made, "mean"):
        raise HolaError(f"{type(made).__name__} does not say what its mean is.")
    mean = made.average() if isinstance(made, Family) else made.mean
    return jnp.broadcast_to(mean, jnp.broadcast_shapes(jnp.shape(mean), data["y"].shape))


def chances(model: Specification, p: Arrays, data: Arrays) -> Array:
    """Of each category, along a last axis."""
    if not isinstance(made := distribution_of(model, p, data), Categorical):
        raise HolaError('kind="probabilities" is for an ordinal or Categorical response.')
    return jnp.broadcast_to(made.probs, (*data["y"].shape, made.probs.shape[-1]))


class NewData(NamedTuple):
    problem: Problem
    entries: Arrays  # all that the model reads
    by_row: list[str]  # the entries with rows, if each row's feature reads that row alone
    feature: Interest  # with all its numbers in one vector

    def in_blocks(self, size: int) -> Arrays:
        """As the members of a batch. The last block is filled up with copies of its last row."""
        count = len(self.entries["y"])
        places = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
        return {name: self.entries[name][places] for name in self.by_row}

    def traced(self, function: Callable[..., Result], size: int, *more: Array) -> Traced[Result]:
        """`function(p, data, *more)`, to be called with such a block, θ and the like of `more`."""
        layout = self.problem.layout
        one = {name: x[0] for name, x in self.in_blocks(size).items()}
        one |= {FIXED + name: np.zeros(()) for name in layout.fixed}

        def of_a_block(given: Arrays, theta: Array, *more: Array) -> Result:
            data = {**self.entries, **{name: given[name] for name in self.by_row}}
            return function(layout.unpack(theta, given), data, *more)

        return Traced(
            "the distribution of the new data", of_a_block, one, np.zeros(layout.size), *more
        )


def new_data(
    estimate: Estimate, new: checks.Data, labels: Sequence[str], feature: Feature = average
) -> NewData:
    problem = estimate.problem
    _check_order(new, labels)
    entries, by_row, lacking = _completed(problem, new)
    flat = lambda p, data: feature(problem.model, p, data).ravel()
    whole = NewData(problem, entries, [], Interest("mean", real()))
    _check_enough(whole, flat, lacking)
    whole = whole._replace(feature=Interest("mean", real(), function=whole.traced(flat, 1)))
    return _row_by_row(whole, estimate, flat, by_row) or whole


def _check_enough(new: NewData, flat: Callable[..., Array], lacking: list[str]) -> None:
    layout, data = new.problem.layout, new.entries
    fixed, theta = {FIXED + name: np.zeros(()) for name in layout.fixed}, np.zeros(layout.size)
    of_both = lambda data, theta: flat(layout.unpack(theta, fixed), data)
    traced = Traced("the distribution of the new data", of_both, data, theta)
    with own_settings():
        depends = lambda name: depends_on_input(
            lambda x: traced({**data, name: x}, theta), data[name]
        )
        if needed := [name for name in lacking if depends(name)]:
            raise HolaError(f"The prediction depends on {quoted(needed)}, which the new data lack.")
        if traced.looks_up:
            check_indices(traced, traced.stray_indices(data))


def _row_by_row(
    whole: NewData, estimate: Estimate, flat: Callable[..., Array], by_row: list[str]
) -> NewData | None:
    """The same, if each row's feature is one number that reads that row alone.

    The rows are then data, so one kernel serves any number of them in proportionate time.
    """
    problem, count = estimate.problem, whole.feature.length
    if "y" not in by_row or len(whole.entries["y"]) != count:
        return None
    apart = whole._replace(by_row=by_row)
    try:
        function = apart.traced(lambda p, data: flat(p, data).reshape(1), 1)
    except HolaError:  # the model takes no data set of one row
        return None
    each = Interest("mean", real(), None, function, rows=apart.in_blocks(1))
    first, theta = problem.take(FIRST), estimate.optimum.theta[estimate.usable.argmax(), None]
    aside = theta * (1 - _ASIDE * np.linspace(1, 2, problem.layout.size)) + _ASIDE
    for point in () if is_ours(problem.model) else (theta, aside):
        run = {"effort": Effort.LEAST, "function": whole.feature.function}
        together = first.run(_all_at_once, point, **run)[0]  # type: ignore[arg-type]
        if not np.allclose(
            each.one_each(np.arange(count)).at(first, point)[0], together, _ROUNDING, 0
        ):
            return None
    return apart._replace(feature=each)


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
