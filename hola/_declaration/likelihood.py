"""A model bound to data of given shapes: functions of one flat parameter vector."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hola._declaration.families import Family
from hola._declaration.parameters import Entries, Layout, Scan
from hola._declaration.specification import Specification
from hola._errors import HolaError, quoted
from hola._types import Array, Arrays

MASK = "__mask__"  # the entry that marks the units that count, in padded or ragged data


class Likelihood:
    """Everything that the kernels know of a model."""

    def __init__(self, model: Specification, example: Arrays) -> None:
        self.model = model
        self.used: set[str] = set()
        self.layout = Layout(model.params, self.entries(example))
        self.closed_form = False  # set once the distribution has been traced
        self.can_simulate = model.distribution is not None or model.simulate is not None

    def entries(self, data: Arrays) -> Entries:
        return Entries("data", {k: v for k, v in data.items() if k != MASK}, self.used)

    def distribution(self, theta: Array, data: Arrays) -> Any:
        assert self.model.distribution is not None
        entries = self.entries(data)
        made = self.model.distribution(self.layout.unpack(theta), entries)
        if not (hasattr(made, "log_prob") and hasattr(made, "sample")):
            raise HolaError(
                "distribution must return one of hola's families or an object with log_prob and "
                f"sample, not {type(made).__name__}."
            )
        shape = entries["y"].shape
        if isinstance(made, Family) and not _broadcasts_to(made.shape, shape):
            raise HolaError(f"The distribution has shape {made.shape}, but 'y' has shape {shape}.")
        return made

    def distribution_terms(self, theta: Array, data: Arrays) -> Array:
        made, y = self.distribution(theta, data), data["y"]
        if not isinstance(made, Family):
            y = y.astype(_own_draw(made, y.shape).dtype)
        return made.log_prob(y)

    def terms(self, theta: Array, data: Arrays) -> Array:
        """The log-likelihood, one term per independent unit, with masked units at zero."""
        if self.model.loglik is None:
            return masked(self.distribution_terms(theta, data), data)
        terms = self.model.loglik(self.layout.unpack(theta), self.entries(data))
        if terms is None:
            raise HolaError("loglik returned None: is its return statement missing?")
        return masked(jnp.asarray(terms, dtype=float), data)

    def loglik(self, theta: Array, data: Arrays) -> Array:
        return jnp.sum(self.terms(theta, data))

    def simulate(self, key: Array, theta: Array, data: Arrays) -> dict[str, Array]:
        """The entries of `data` that are random, drawn afresh."""
        if self.model.simulate is not None:
            drawn = self.model.simulate(key, self.layout.unpack(theta), self.entries(data))
            return checked_draw(drawn, data, "simulate")
        made, shape = self.distribution(theta, data), data["y"].shape
        if isinstance(made, Family):
            return {"y": made.sample(key, shape)}
        own = _own_draw(made, shape).shape
        if own != shape[len(shape) - len(own) :] and hasattr(made, "expand"):
            made, own = made.expand(shape[: len(shape) - len(made.event_shape)]), shape
        lead = shape[: len(shape) - len(own)]
        if not lead:
            drawn = made.sample(key)
        else:
            drawn = jax.vmap(made.sample)(jax.random.split(key, int(np.prod(lead))))
        return {"y": drawn.reshape(shape).astype(float)}

    def penalty(self, estimator: str, theta: Array, data: Arrays, information: Any) -> Array:
        function = (self.model.penalties or {})[estimator]
        arguments = self.layout.unpack(theta), self.entries(data), information
        wants_information = len(inspect.signature(function).parameters) > 2
        return jnp.sum(function(*arguments[: 2 + wants_information]))

    def starts(self, data: Arrays) -> Array:
        """Candidate starting values, one a row. Rows with NaN are to be skipped."""
        if self.model.start is None:
            return _default_starts(self.layout, data)
        given = self.model.start(self.entries(data))
        candidates = given if isinstance(given, list | tuple) and given else [given]
        blocks = []
        for candidate in candidates:
            rows, named = self.layout.pack_candidates(candidate)
            if not named.all():
                rows = jnp.where(named, rows, _default_starts(self.layout, data)[0])
            blocks.append(rows)
        return jnp.concatenate(blocks)

    def scanned(self, data: Arrays) -> int | None:
        """The coordinate that `start` scans, if it is the only one that is bounded or varied."""
        given = self.model.start(self.entries(data)) if self.model.start else None
        if not isinstance(given, Mapping):
            return None
        shapes = self.layout.shapes
        varied = [
            n for n, x in given.items() if isinstance(x, Scan) or jnp.ndim(x) > len(shapes[n])
        ]
        if len(varied) != 1 or not isinstance(given[varied[0]], Scan) or shapes[varied[0]]:
            return None
        k = self.layout.slices[varied[0]].start
        return k if np.isinf(np.delete(self.layout.lower, k)).all() else None

    def faults(self, theta: Array, data: Arrays) -> dict[str, Array]:
        """Where the data are invalid for the family, by cause and unit.

        A variance component at zero lays bare a bad known variance, which a larger one would
        hide. A fault in every unit at once is the bound's doing, and not the data's.
        """
        if not self.closed_form:
            return {}
        layout = self.layout
        corner = jnp.where(layout.closed & np.isinf(layout.upper), layout.lower, theta)
        made = self.distribution(corner, data)
        found = {cause: at & ~jnp.all(at) for cause, at in made.faults().items()}
        return found | made.outside_support(data["y"])


def masked(terms: Array, data: Arrays) -> Array:
    if MASK not in data:
        return terms
    mask = data[MASK]
    if terms.shape[:1] != mask.shape:
        raise HolaError(
            f"A mask needs one log-likelihood term for each of the {len(mask)} independent units, "
            f"but the model's terms have shape {terms.shape}."
        )
    return terms * mask.reshape(mask.shape + (1,) * (terms.ndim - 1))


def checked_draw(drawn: Any, data: Arrays, source: str) -> dict[str, Array]:
    if not isinstance(drawn, Mapping) or not drawn:
        raise HolaError(f'{source} must return a dict of the entries it redraws: {{"y": ...}}.')
    for name, value in drawn.items():
        if name not in data:
            raise HolaError(f"{source} returns {name!r}, which is not among {quoted(data)}.")
        if jnp.shape(value) != data[name].shape:
            raise HolaError(
                f"{source} gives {name!r} the shape {jnp.shape(value)}, "
                f"but in the data it has shape {data[name].shape}."
            )
    return {name: jnp.asarray(value) for name, value in drawn.items()}


def _own_draw(made: Any, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    draw = jax.eval_shape(lambda: made.sample(jax.random.key(0)))
    if not _broadcasts_to(draw.shape, shape):
        raise HolaError(f"The distribution has shape {draw.shape}, but 'y' has shape {shape}.")
    return draw


def _broadcasts_to(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    pairs = zip(own[::-1], shape[::-1], strict=False)
    return len(own) <= len(shape) and all(a in (1, b) for a, b in pairs)


def _default_starts(layout: Layout, data: Arrays) -> Array:
    """Plain values first; then the response's own location and spread, and the bounds."""
    y = data["y"] if "y" in data else np.ones(1)
    centre, spread = jnp.mean(y), jnp.var(y)
    spread = jnp.where(spread > 0, spread, 1.0)
    wiggle = np.cos(1 + np.arange(layout.size))  # breaks symmetries, such as a mixture's
    free: list[Array] = [0.0, 0.0, 0.0, 0.0, wiggle, 1.0, centre]
    above: list[Array] = [
        1.0,
        spread,
        spread / 16,
        np.where(layout.closed, 0, 1e-3) * spread,
        0.1,
        1.0,
        spread,
    ]
    share: list[Array] = [0.5, 0.5, 0.75, 0.25, 0.5 + 0.4 * wiggle, 0.9, 0.1]
    boxed, bounded = np.isfinite(layout.upper), np.isfinite(layout.lower)
    lower, upper = np.where(bounded, layout.lower, 0), np.where(boxed, layout.upper, 0)
    return jnp.stack(
        [
            jnp.where(boxed, lower + s * (upper - lower), jnp.where(bounded, lower + a, f))
            for f, a, s in zip(free, above, share, strict=True)
        ]
    )
