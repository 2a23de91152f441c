"""A model as it is now, traced for data of given shapes: functions of one flat parameter vector."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.errors import HolaError
from hola._base.settings import own_settings
from hola._base.streams import STREAM
from hola._base.types import Array, Arrays, Numbers, Simulator
from hola._declaration import edges
from hola._declaration.law import trace_law
from hola._declaration.layout import FIXED
from hola._declaration.reml import REML, not_normal
from hola._declaration.restriction import restriction_in
from hola._declaration.source import Source
from hola._declaration.specification import Specification
from hola._declaration.starts import default_starts
from hola._declaration.tracing import MASK, Shaped, Traced
from hola._declaration.units import masked, weighted
from hola._families.base import Family
from hola._families.real_line import Normal
from hola._latent.effects import DRAWN_WITH, EFFECT, Effect
from hola._latent.marginal import Marginal, drawn_effects
from hola._latent.probe import Moments, linearity
from hola._latent.structure import Structure

_SOLVERS_NOISE = 1e-3


class Likelihood:
    """Everything that the kernels know of a model. It keeps its traces, and so never changes.

    Two with the same `identity` share their kernels. Penalties are traced only if asked for, and
    are no part of that identity: a kernel that needs them is given them.
    """

    def __init__(
        self,
        model: Specification,
        example: Arrays,
        penalised: bool = True,
        differentiable: bool = False,
        reml: bool = False,
    ) -> None:
        self.model, self.differentiable = model, differentiable
        self._source = source = Source(model, example)
        self.layout, self.used = source.layout, source.used
        theta, size = np.zeros(self.layout.size), self.layout.size
        self._simulate = self._loglik = self._start = self._outcome = self._pivot = None
        self.law, self._latent = None, None
        self.blank_data = {k: jax.ShapeDtypeStruct(x.shape, x.dtype) for k, x in example.items()}
        self.effects: tuple[Effect, ...] = ()
        self.structure: Structure | None = None  # it depends on the data's values: see `integrated`
        if model.latent is not None:
            self._latent = Traced("latent", source.latent, example, theta)
            self.effects = self._latent.shapes[0].value
            example = {**example, **{EFFECT + e.name: np.zeros(e.shape) for e in self.effects}}
        if (simulate := model.simulate) is not None:
            self._simulate = self.generator(cast(Simulator, simulate), example, "simulate")
            # Times that happen to be whole numbers must not truncate their simulated fellows.
            example = {**example, **_widened(example, self._simulate.shapes)}
        if model.distribution is not None:
            self.law = trace_law(source.distribution, self.layout, example)
        if model.loglik is not None:
            self._loglik = Traced("loglik", source.loglik, example, theta)
            _check_terms(self._loglik.shapes.shape, example, self.used)
        if model.start is not None:
            self._start = Traced("start", source.start, example)
        if model.outcomes is not None:
            self._outcome = Traced("outcomes", source.outcome, example, np.zeros(()))
        if model.pivot is not None:
            self._pivot = Traced("pivot", source.pivot, example, theta)
        self.penalty_names = (REML,) if reml else tuple(model.penalties or ())
        self.penalties = tuple(
            Traced(f"the {name} penalty", penalty, example, theta, np.zeros((size, size)))
            for name in (self.penalty_names if penalised else ())
            for penalty in [functools.partial(source.penalty, name)]
        )
        if model.penalties and not model.rows:
            self.used.update(example)
        own = (self._loglik, self._simulate, self._start, self._outcome, self._pivot, self._latent)
        self.traces: list[Traced] = [*(self.law.traces if self.law else ()), *(x for x in own if x)]
        self.identity: tuple[object, ...] = (
            self.layout.identity,
            differentiable,
            *(x is None for x in own),
            *self.traces,
        )
        self.reads_y = self.law is not None and self.law.traits.reads_y
        whole = None if self.reads_y else self.law  # a law of the whole response
        self.closed_form = whole is not None and whole.expected is not None and not self.effects
        self.can_simulate = whole is not None or self._simulate is not None
        self.own_starts = self._start.shapes[1].shape[0] if self._start else 0
        self.scanned: int | None = self._start.shapes[0].value if self._start else None
        listed = self.can_simulate and (self._outcome or (whole and whole.outcome)) is not None
        self.has_outcomes, self.summed = listed and not self.closed_form, False
        self.pivot_by_rows = not self._pivot and bool(
            whole and (whole.traits.elementwise or example["y"].ndim > 1)
        )
        self.has_pivot = bool(self._pivot or self.law and self.law.pivot) and not self.effects
        self._y_shape = example["y"].shape if "y" in example else ()
        # The shapes and types of the entries that are drawn.
        self.random: Arrays = {}
        if self._simulate or self.law:
            y = lambda: {"y": jax.ShapeDtypeStruct(example["y"].shape, float)}
            self.random = self._simulate.shapes if self._simulate else cast(Arrays, y())
        if self.effects:
            self.linearity = linearity(self.normal_moments, self.effects, theta, example)
        self._hash = hash(self.identity)

    def integrated(self, structure: Structure) -> Self:
        """The same, with its latent effects integrated out."""
        whole = copy.copy(self)
        whole.structure, whole.identity = structure, (*self.identity, repr(structure))
        whole.closed_form = structure.integration == "exact" and not self.reads_y
        one_each = structure.units == self.conditional_shape or self._outcome is not None
        whole.has_outcomes = (
            self.has_outcomes and structure.by_rows and one_each and not whole.closed_form
        )
        vars(whole)["_unintegrated"] = self
        if REML in self.penalty_names and not whole.closed_form:
            raise not_normal()
        return whole

    def refined(self, times: int = 1) -> Self:
        """The same, with more nodes in its quadrature."""
        assert self.structure is not None
        structure = self.structure._replace(refined=self.structure.refined + times)
        finer = self.conditional().integrated(structure)
        return finer.summing() if self.summed else finer

    def conditional(self) -> Self:
        """The model before that."""
        return vars(self).get("_unintegrated", self)

    def summing(self) -> Self:
        """The same, with K as a sum over each unit's outcomes: to others, a closed form."""
        summed = copy.copy(self)
        summed.summed = summed.closed_form = True
        summed.identity = (*self.identity, "summed")
        return summed

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Likelihood) and self.identity == other.identity

    def __hash__(self) -> int:
        return self._hash

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._hash = hash(self.identity)  # text hashes differ between processes

    @functools.cached_property
    def looks_up(self) -> bool:
        """Whether any of its functions indexes an array by the data."""
        return any(trace.looks_up for trace in self.traces)

    @functools.cached_property
    def has_a_solver(self) -> bool:
        return any(trace.has_a_solver for trace in self.densities)

    @property
    def integration(self) -> str | None:
        return self.structure.integration if self.structure else None

    @property
    def noise(self) -> float:
        """By which a value may be out, as a solver's steps change from one point to the next."""
        return _SOLVERS_NOISE if self.has_a_solver else 0.0

    @property
    def is_approximate(self) -> bool:
        """So it is dear, and its derivatives are not quite those of its values."""
        return self.integration in ("quadrature", "laplace") or self.has_a_solver

    @property
    def densities(self) -> list[Traced]:
        """The traces that give the log-likelihood, or its family's arguments."""
        return [*(self.law.traces[:1] if self.law else ()), *filter(None, [self._loglik])]

    @property
    def units(self) -> tuple[int, ...]:
        """The shape of `terms`."""
        return self.structure.units if self.structure else self.conditional_shape

    @property
    def conditional_shape(self) -> tuple[int, ...]:
        """The shape of the terms as the model gives them, before any integration."""
        terms = self._loglik or self.law and self.law.terms
        return terms.shapes.shape if isinstance(terms, Traced) else self._y_shape

    @functools.cached_property
    def vectors(self) -> int:
        """How many independent ones a multivariate family has."""
        assert self.law is not None
        with own_settings():
            terms = jax.eval_shape(self.law.terms, self.blank_data, np.zeros(self.layout.size))
        return math.prod(terms.shape)

    @property
    def work(self) -> int:
        """How many of those terms one evaluation computes, at all the nodes of any quadrature."""
        terms, structure = math.prod(self.conditional_shape), self.structure
        if structure is None or structure.integration != "quadrature":
            return terms
        return terms * structure.nodes ** structure.tiers[0].width

    def terms(self, theta: Array, data: Arrays) -> Array:
        """The log-likelihood, one term per independent unit, with masked units at zero."""
        if edges.STIFFNESS in data and self.law:
            family = self.law.family(data, theta)
            return masked(edges.continued(family, data["y"], data[edges.STIFFNESS]), data)
        if self.structure is None:
            return masked(self.given_effects(theta, data), data)
        terms = self.marginal.terms(theta, data)
        return masked(terms, data) if self.structure.by_rows else terms

    @functools.cached_property
    def centre(self) -> Traced[Array] | None:
        """Of the response at latent effects of zero, if it has one of hola's families."""
        if self.law is None or not self.law.traits.ours:
            return None
        effects = {EFFECT + e.name: np.zeros(e.shape) for e in self.effects}
        example = cast(Arrays, self.blank_data | effects)
        return Traced("distribution", self._source.centre, example, np.zeros(self.layout.size))

    @property
    def has_moving_support(self) -> bool:
        """Whether the values that y can take depend on the parameters, and there is a pivot."""
        return self.has_pivot and bool(self.law and self.law.traits.moving_support)

    @property
    def has_edges(self) -> bool:
        return bool(self.law and self.law.traits.has_edges and not (self._loglik or self.effects))

    def on_an_edge(self, theta: Array, data: Arrays) -> Array | bool:
        if edges.STIFFNESS not in data or self.law is None:
            return False
        return edges.is_pulled(self.law.family(data, theta), data[edges.STIFFNESS])

    def given_effects(self, theta: Array, data: Arrays) -> Array:
        """The model's own terms. Any latent effects are entries of `data`, or at their means."""
        function = self._loglik or self.law and self.law.terms
        assert function is not None
        return function(data, theta)

    @property
    def normal_moments(self) -> Moments | None:
        """The response's mean and variance given the effects, if it is normal."""
        if (law := self.law) is None or law.traits.kind is not Normal:
            return None

        def moments(theta: Array, data: Arrays) -> tuple[Array, Array]:
            normal, shape = cast(Normal, law.family(data, theta)), data["y"].shape
            return jnp.broadcast_to(normal.mean, shape), jnp.broadcast_to(normal.var, shape)

        return moments

    @property
    def marginal(self) -> Marginal:
        """Where rows share effects, a mask leaves out observations and not units."""
        structure, latent = self.structure, self._latent
        assert structure is not None and latent is not None
        ones = np.ones(self.conditional_shape[:1] + (1,) * (len(self.conditional_shape) - 1))
        counted = lambda data: masked(ones, data) if MASK in data and not structure.by_rows else 1.0
        priors = lambda theta, data: latent(data, theta)[1:]
        return Marginal(structure, self.given_effects, self.normal_moments, priors, counted)

    def distribution_terms(self, theta: Array, data: Arrays) -> Array:
        assert self.law is not None
        return masked(self.law.terms(data, theta), data)

    def loglik(self, theta: Array, data: Arrays) -> Array:
        """With the penalty of the restricted likelihood, if the data hold one."""
        total = jnp.sum(weighted(self.terms(theta, data), data))
        restriction = restriction_in(data)
        return total if restriction is None else total + restriction.at(theta)

    def expected_loglik(self, a: Array, b: Array, data: Arrays) -> Array:
        """K(a, b), where the family has it in closed form."""
        if self.structure:
            terms = self.marginal.expected(a, b, data)
            return jnp.sum(weighted(masked(terms, data) if self.structure.by_rows else terms, data))
        assert self.law is not None and self.law.expected is not None
        return jnp.sum(weighted(masked(self.law.expected(data, a, b), data), data))

    def simulate(self, key: jax.Array, theta: Array, data: Arrays) -> Arrays:
        """The entries of `data` that are random, drawn afresh."""
        drawn = self.drawn(key, theta, data)
        return {name: drawn[name] for name in drawn if name in self.random}

    def drawn(self, key: jax.Array, theta: Array, data: Arrays) -> Arrays:
        """The same, with the latent effects behind them, from which the mode is soon found."""
        if self._latent is None:
            return self._response(key, theta, data)
        key, first = jax.random.split(key)
        effects = drawn_effects(first, self.effects, self._latent(data, theta)[2])
        behind = {DRAWN_WITH + e.name: effects[EFFECT + e.name] for e in self.effects}
        return {**self._response(key, theta, {**data, **effects}), **behind}

    @property
    def drawn_shapes(self) -> dict[str, Shaped]:
        behind = {DRAWN_WITH + e.name: jax.ShapeDtypeStruct(e.shape, float) for e in self.effects}
        return {**self.random, **behind}

    def _response(self, key: jax.Array, theta: Array, data: Arrays) -> Arrays:
        if self._simulate is not None:
            return self._simulate(data, theta, jax.random.key_data(key))
        assert self.law is not None
        return {"y": self.law.draw(data, theta, jax.random.key_data(key))}

    def outcome(self, k: Array, data: Arrays) -> tuple[Arrays, Array]:
        """Each unit's kth outcome, and which units have one. The others keep what was observed."""
        if self._outcome is None:
            assert self.law is not None and self.law.outcome is not None
            entries: Arrays = {"y": self.law.outcome(data, np.ones(self.layout.size), k)}
        else:
            entries = self._outcome(data, k)
        units = self.units
        if any(x.shape[: len(units)] != units for x in entries.values()) or not units:
            raise HolaError("outcomes= needs a log-likelihood with one term for each unit.")
        known = [~jnp.isnan(x).reshape(*units, -1).any(axis=-1) for x in entries.values()]
        counted = functools.reduce(jnp.logical_and, known)
        wide = lambda x: counted.reshape(units + (1,) * (x.ndim - len(units)))
        return {name: jnp.where(wide(x), x, data[name]) for name, x in entries.items()}, counted

    def pivot(self, theta: Array, data: Arrays) -> Array:
        function = self._pivot or self.law and self.law.pivot
        assert function is not None
        return function(data, theta)

    def require_expectation(self, what: str) -> None:
        if self.reads_y:
            raise HolaError(
                f"{what} needs to know how data arise. This model's distribution reads the values "
                "of 'y', so it gives each response given the others, and cannot draw a new series. "
                'Give the model loglik=lambda p, d: distribution(p, d).log_prob(d["y"]).sum() and '
                'simulate= in its place, or use method="r" or "wald".'
            )
        if not self.can_simulate:
            raise HolaError(
                f"{what} needs to know how data arise, and this model has only a loglik. Add "
                'distribution= or simulate= to it, or use method="r" or "wald".'
            )

    def require_pivot(self) -> None:
        declared = (self.model.rows or {}).get("y")
        if (self.law and self.law.traits.discrete) or (declared and declared.whole):
            what = f"{self.law.traits.name} data" if self.law else "counts"
            raise HolaError(
                f'method="tem" needs continuous data, and {what} are not. Use method="rstar".'
            )
        if self.effects:
            raise HolaError('method="tem" needs a pivot, and with latent effects there is none.')
        if not self.has_pivot:
            raise HolaError(
                'method="tem" needs a pivot. Give the model pivot=, such as the distribution '
                "function at each observation."
            )

    def starts(self, data: Arrays) -> Array:
        """Candidate starting values, one a row. Rows with NaN are to be skipped."""
        if self._start:
            return self._start(data)[1]
        if self.structure is None:
            return default_starts(self.layout, data)
        return self._few_starts(data)

    def _few_starts(self, data: Arrays) -> Array:
        """Each evaluation is now an integral, and the effects' scale is not that of a count."""
        normal = self.normal_moments is not None
        starts = default_starts(self.layout, data if normal else {})
        assert self.structure is not None
        if normal and (not self.closed_form or self.structure.moving_loadings):
            return starts  # a curve may have several peaks
        finite = jax.vmap(lambda x: jnp.isfinite(self.given_effects(x, data)).all())(starts[1:])
        return jnp.where((finite & (jnp.cumsum(finite) <= 2))[:, None], starts[1:], np.nan)

    def faults(self, theta: Array, data: Arrays) -> dict[str, Array]:
        """Where the data are invalid for the distribution, by cause and unit."""
        if edges.STIFFNESS in data and self.law:  # a fit past an edge is very low, and no fault
            return cast(Family, self.law.family(data, theta)).outside_support(data["y"])
        return self.law.faults(data, theta) if self.law else {}

    def generator(self, function: Simulator, example: Arrays, what: str) -> Traced[Arrays]:
        """A function like `simulate`, to be called with the data, theta and a stream."""
        draw = functools.partial(self._source.draw, function, what)
        return Traced(what, draw, example, np.zeros(self.layout.size), STREAM)

    def interest(self, function: Callable[[Arrays], Numbers]) -> Traced[Array]:
        """A function of the parameters, to be called with the data and theta. It gives a vector."""
        fixed = {FIXED + name: np.zeros(()) for name in self.layout.fixed}
        scalar = functools.partial(self._source.interest, function)
        return Traced("interest", scalar, fixed, np.zeros(self.layout.size))


def _widened(data: Arrays, drawn: Arrays) -> Arrays:
    return {
        name: np.zeros(value.shape, np.result_type(value.dtype, data[name].dtype))
        for name, value in drawn.items()
    }


def _check_terms(shape: tuple[int, ...], data: Arrays, used: set[str]) -> None:
    """A column against a vector broadcasts to a square, and silently counts each row n times."""
    square = len(shape) == 2 and shape[0] == shape[1] > 1
    shapes = {data[name].shape for name in used}
    if square and shape not in shapes and (shape[0], 1) in shapes:
        raise HolaError(
            f"loglik returns terms of shape {shape}: an entry of shape ({shape[0]}, 1) has been "
            "broadcast against a vector. Flatten it with .ravel()."
        )
