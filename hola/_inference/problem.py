"""A model with a batch of data: what every driver starts from. One data set is a batch of one."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np

from hola._declaration import data as checks
from hola._declaration.likelihood import Likelihood
from hola._declaration.parameters import Layout
from hola._declaration.specification import Specification
from hola._declaration.tracing import MASK
from hola._errors import HolaError, check_count, check_seed, quoted
from hola._execution import engine
from hola._execution.padding import padded
from hola._expectation import BINS
from hola._inference.records import shared_or
from hola._kernels.validity import stray_indices
from hola._portable import Portable
from hola._random import Purpose, streams
from hola._types import Array, Arrays

ROUND = 1000  # draws in one round of a simulated K


@dataclasses.dataclass(frozen=True, eq=False)
class Problem(Portable):
    model: Specification
    likelihood: Likelihood
    data: Arrays  # each entry has `count` rows, or one that all members share
    count: int
    invalid: Array
    units: int | None  # before padding
    seed: int
    draws: int | None
    optimizer: Any
    replicate: Array  # names each member's random numbers

    @property
    def layout(self) -> Layout:
        return self.likelihood.layout

    @property
    def simulated(self) -> bool:
        return self.likelihood.can_simulate and not self.likelihood.closed_form

    @property
    def first_rounds(self) -> int:
        return math.ceil((self.draws or ROUND) / ROUND)

    @property
    def block(self) -> int:
        """Draws in one block: there are `BINS` blocks in a round."""
        draws = (self.draws or ROUND) / (BINS * self.first_rounds)
        return max(math.ceil(draws), 2) if self.simulated else 0

    def run(self, kernel: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        return engine.run(kernel, self.likelihood, self.data, *arguments, **static)

    def stream(self, purpose: Purpose, *more: Array) -> Array:
        if purpose == Purpose.EXPECTATION and not self.simulated:
            return _UNUSED_STREAM
        return streams(self.seed, purpose, self.replicate, *more)

    def take(self, members: Array) -> Self:
        return dataclasses.replace(
            self,
            data={name: shared_or(value, members) for name, value in self.data.items()},
            count=len(members),
            invalid=self.invalid[members],
            replicate=shared_or(self.replicate, members),
        )

    def redrawn(self, drawn: Arrays, replicate: Array) -> Self:
        """One member's problem, with some entries replaced by a batch of draws."""
        data = {**self.data}
        data |= {k: v.astype(np.result_type(v, self.data[k])) for k, v in drawn.items()}
        count = len(replicate)
        invalid = checks.invalid_members(drawn, self.model.rows or {}, count, shared_is_error=False)
        return dataclasses.replace(
            self, data=data, count=count, invalid=invalid, replicate=replicate
        )

    def unpadded(self, data: Arrays) -> dict[str, Array]:
        kept = {name: value for name, value in data.items() if name != MASK}
        return kept if self.units is None else {k: v[:, : self.units] for k, v in kept.items()}

    def require_expectation(self, what: str) -> None:
        if not self.likelihood.can_simulate:
            raise HolaError(
                f"{what} needs to know how data arise, and this model has only a loglik. Add "
                'distribution= or simulate= to it, or use method="r" or "wald".'
            )


_UNUSED_STREAM = np.zeros((1, 2), np.uint32)
_FIRST = np.zeros(1, np.int64)


def pose(
    model: Specification,
    data: Any,
    *,
    over: Iterable[str] = (),
    mask: Any = None,
    seed: Any = 0,
    draws: Any = None,
    optimizer: Any = None,
    pad: bool = True,
    penalised: bool = True,
) -> Problem:
    """Check a user's data against the model, and bind the two."""
    rows = model.rows or {}
    batch, count = checks.as_batch(checks.as_arrays(data, rows), over)
    if rows:
        checks.check_rows(batch, rows)
    units = batch["y"].shape[1] if rows and "y" in batch else None
    if mask is not None:
        batch = checks.with_mask(batch, mask, count)
    whole = padded(model, batch, count) if pad else batch
    likelihood = _traced(model, whole, penalised)
    used = {*likelihood.used, *rows, MASK}
    if over and used.isdisjoint(over):
        raise HolaError(f"over names {quoted(over)}, which the model does not read.")
    invalid = checks.invalid_members({k: v for k, v in batch.items() if k in used}, rows, count)
    if "y" in batch and (rows or model.distribution):
        invalid |= _too_few(batch, likelihood.layout)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise HolaError(f"optimizer must be an optax optimiser, not {optimizer!r}.")
    draws = None if draws is None else check_count("draws", draws, 2, 10**8)
    data = {name: value for name, value in whole.items() if name in used}
    if any(trace.looks_up for trace in likelihood.traces):
        invalid |= _out_of_range(likelihood, data)
    return Problem(
        model, likelihood, data, count, invalid, units, check_seed(seed), draws, optimizer, _FIRST
    )


def _traced(model: Specification, batch: Arrays, penalised: bool) -> Likelihood:
    """The model as it is now; or if it is frozen, as it was when it first met such data."""
    example = lambda: {name: value[0] for name, value in batch.items()}
    if (kept := vars(model).get("_kept")) is None:
        return Likelihood(model, example(), penalised)
    key = tuple([(name, value.shape[1:], value.dtype) for name, value in batch.items()])
    return kept.get(key) or kept.setdefault(key, Likelihood(model, example()))


def _out_of_range(likelihood: Likelihood, data: Arrays) -> Array:
    """Which data sets index past the end of an array. Where they all do, it is an error."""
    invalid = np.zeros(1, bool)
    found = engine.run(stray_indices, likelihood, data or {"": _FIRST})
    for trace, lookups in zip(likelihood.traces, found, strict=True):
        for (_, entries, length), index in lookups.items():
            invalid = invalid | ~np.isnan(index)
            if np.isnan(index).any():
                continue
            source = f", which comes from {quoted(entries)}," if entries else ""
            raise HolaError(
                f"In {trace.what}, the index {index[0]:g}{source} is out of range for an axis of "
                f"length {length}. Codes must run from 0 to {length - 1}: do yours start at 1? "
                'If it is meant, write array.at[index].get(mode="clip").'
            )
    return invalid


def _too_few(batch: Arrays, layout: Layout) -> Array:
    size = batch["y"][0].size
    if size < layout.size:
        raise HolaError(
            f"Too few observations: 'y' has {size}, so the {layout.size} parameters "
            f"({quoted(layout.names)}) cannot be estimated."
        )
    return MASK in batch and size * batch[MASK].mean(axis=1) < layout.size - 1e-9
