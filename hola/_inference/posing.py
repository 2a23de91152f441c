"""Check a user's data against a model, and make a `Problem` of the two."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from hola._base.effort import Effort
from hola._base.errors import HolaError, check_count, check_seed, quoted
from hola._base.types import Array, Arrays, Estimator
from hola._core.interest import FIRST
from hola._core.problem import Problem
from hola._declaration import data as checks
from hola._declaration.codes import with_codes
from hola._declaration.layout import Layout
from hola._declaration.likelihood import Likelihood
from hola._declaration.reml import REML
from hola._declaration.source import hidden
from hola._declaration.specification import Specification
from hola._declaration.tracing import MASK, WEIGHTS, Traced
from hola._execution import engine
from hola._execution.padding import padded
from hola._inference.data_checks import few_outcomes, stray_indices
from hola._inference.fixed_start_weights import Given
from hola._inference.latent import arranged
from hola._internals.indices import Lookup

NOTHING = Given()


def pose(
    model: Specification,
    data: checks.Data,
    *,
    over: Iterable[str] = (),
    mask: Array | None = None,
    seed: int = 0,
    draws: int | None = None,
    optimizer: Hashable = None,
    pad: bool = True,
    estimator: Estimator | None = None,
    given: Given = NOTHING,
) -> Problem:
    """Check a user's data against the model, and bind the two, for one estimator or for any."""
    rows = model.rows or {}
    batch, count = checks.as_batch(checks.as_arrays(data, rows), over)
    if rows:
        checks.check_rows(batch, rows)
    units = batch["y"].shape[1] if rows and "y" in batch else None
    if mask is not None:
        batch = checks.with_mask(batch, mask, count)
    batch |= (weights := given.weight_entry(data, count))
    if weights and "y" in batch and weights[WEIGHTS].shape[1:] != batch["y"].shape[1:2]:
        raise HolaError(
            f"There are {len(weights[WEIGHTS].T)} weights for 'y' of {batch['y'].shape[1:]}."
        )
    fixed, start = given.values(model, {k: v[0] for k, v in batch.items()}, data, count)
    whole = (padded(model, batch, count) if pad else batch) | fixed
    likelihood, whole = with_codes(lambda data: _traced(model, data, estimator), whole)
    used = {*likelihood.used, *rows, MASK, *weights, *fixed}
    if over and used.isdisjoint(over):
        raise HolaError(f"over names {quoted(over)}, which the model does not read.")
    invalid = checks.invalid_members({k: v for k, v in batch.items() if k in used}, rows, count)
    if "y" in batch and (rows or model.distribution) and not weights:
        invalid |= _too_few(batch, likelihood.layout)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise HolaError(f"optimizer must be an optax optimiser, not {optimizer!r}.")
    draws = None if draws is None else check_count("draws", draws, 2, 10**8)
    data = {name: value for name, value in whole.items() if name in used}
    if likelihood.looks_up:
        invalid |= _out_of_range(likelihood, data)
    likelihood, complete = arranged(likelihood, data, start)
    if (
        likelihood.has_outcomes
        and engine.run(few_outcomes, complete, effort=Effort.LEAST, likelihood=likelihood).all()
    ):
        likelihood = likelihood.summing()
    return Problem(
        likelihood,
        engine.run,
        complete,
        invalid,
        check_seed(seed),
        draws,
        FIRST,
        optimizer,
        units,
        pad and not over and "_kept" not in vars(model),
        start,
        waiting="_kept" not in vars(model),
    )


def redrawn(problem: Problem, drawn: Arrays, replicate: np.ndarray) -> Problem:
    """The problem with some entries replaced by a batch of draws."""
    data = {name: x.astype(np.result_type(x, problem.data[name])) for name, x in drawn.items()}
    invalid = checks.invalid_members(drawn, problem.model.rows or {}, len(replicate), False)
    return dataclasses.replace(
        problem,
        data={**problem.data, **data},
        invalid=invalid,
        replicate=replicate,
        alone=False,
        origin=None,
        restated=None,
    )


def unpadded(problem: Problem, data: Arrays) -> dict[str, Array]:
    kept = {name: value for name, value in data.items() if not hidden(name)}
    return kept if problem.units is None else {k: v[:, : problem.units] for k, v in kept.items()}


def observations(problem: Problem) -> Array:
    """How many values of y each member has, by their weights and without any padding."""
    data = problem.data
    if "y" not in data:
        raise HolaError("The data have no entry 'y', so hola cannot count the observations.")
    real = np.ones(data["y"].shape[1:] or 1)[None]
    for marks in (data[name] for name in ("present", "folded") if name in data):  # of hola.blocks
        real = real * (marks != 0) if marks.shape[1:] == real.shape[1:] else real
    by_row = (
        real.reshape(*real.shape[:2], -1).sum(axis=2) * data.get(MASK, 1) * data.get(WEIGHTS, 1)
    )
    return np.broadcast_to(by_row.sum(axis=1), problem.count)


def unit_count(problem: Problem) -> int:
    """The fewest observations that a member has. Without a y, those of the largest drawn entry."""
    if "y" not in problem.data:
        return max(math.prod(x.shape) for x in problem.likelihood.random.values())
    return int(observations(problem).min())


def _traced(model: Specification, batch: Arrays, estimator: Estimator | None) -> Likelihood:
    """The model as it is now; or if it is frozen, as it was when it first met such data."""
    example = lambda: {name: value[0] for name, value in batch.items()}
    if (kept := vars(model).get("_kept")) is None:
        return Likelihood(model, example(), estimator != "ml", reml=estimator == REML)
    reml = estimator == REML
    key = reml, tuple([(name, value.shape[1:], value.dtype) for name, value in batch.items()])
    return kept.get(key) or kept.setdefault(key, Likelihood(model, example(), reml=reml))


def _out_of_range(likelihood: Likelihood, data: Arrays) -> Array:
    """Which data sets index past the end of an array. Where they all do, it is an error."""
    invalid = np.zeros(1, bool)
    found = engine.run(
        stray_indices, data or {"": FIRST}, effort=Effort.LEAST, likelihood=likelihood
    )
    for trace, lookups in zip(likelihood.traces, found, strict=True):
        check_indices(trace, lookups)
        for index in lookups.values():
            invalid = invalid | ~np.isnan(index)
    return invalid


def check_indices(trace: Traced, strays: Mapping[Lookup, Array]) -> None:
    for (_, entries, length), index in strays.items():
        if not np.isnan(index).any():
            source = f", which comes from {quoted(entries)}," if entries else ""
            first = np.ravel(index)[0]
            guess = "is a group missing there" if first == -1 else "do yours start at 1"
            raise HolaError(
                f"In {trace.what}, the index {first:g}{source} is out of range for an "
                f"axis of length {length}. Codes must run from 0 to {length - 1}: {guess}? "
                'If it is meant, write array.at[index].get(mode="clip").'
            )


def _too_few(batch: Arrays, layout: Layout) -> Array | np.bool_:
    checks.check_enough(size := batch["y"][0].size, layout)
    return size * batch[MASK].mean(axis=1) < layout.size - 1e-9 if MASK in batch else np.False_
