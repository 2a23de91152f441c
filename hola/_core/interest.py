"""What is being tested: a coordinate, or any function of the parameters."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Self, TypeAlias

import jax
import numpy as np

from hola._base.effort import Effort
from hola._base.errors import HolaError, quoted, unknown
from hola._base.types import Array, Arrays, Batch, Matrix, Numbers, Scalar, Vector
from hola._core.problem import Problem
from hola._declaration.layout import Layout
from hola._declaration.likelihood import Likelihood
from hola._declaration.parameters import Range, real
from hola._declaration.regions import Covariance, Simplex
from hola._declaration.tracing import Traced
from hola._search.lagrangian import Goal
from hola._search.newton import derivatives

Asked: TypeAlias = str | Callable[[Arrays], Numbers] | Sequence[str]
FIRST = np.zeros(1, np.int64)


@dataclasses.dataclass(frozen=True)
class Interest:
    """Either the coordinate `index`, or for each member one `component` of a `function`.

    Coordinates with the same range can share a batch: `index` then has one for each member. With
    `rows`, the function gives one number, and a component is the row of those data that it reads.
    """

    label: str
    range: Range
    index: int | np.ndarray | None = None
    function: Traced[Array] | None = None
    component: Batch = dataclasses.field(default_factory=lambda: FIRST, compare=False)
    rows: Arrays = dataclasses.field(default_factory=dict, compare=False)

    def goal(self, value: Batch, scale: Batch) -> Goal:
        if not self.rows:
            return Goal(value, scale, self.component)
        return Goal(value, scale, FIRST, {name: x[self.component] for name, x in self.rows.items()})

    def expansion(self, problem: Problem, theta: Batch) -> tuple[Batch, Batch, Batch]:
        """A function's value, gradient and Hessian. Coordinates that are held do not move it."""
        goal = self.goal(np.zeros(1), np.ones(1))
        run = problem.unrestricted.run
        value, normal, bend = run(
            _expansion, theta, goal, effort=Effort.SOME, function=self.function
        )
        if (held := problem.dropped) is None:
            return value, normal, bend
        return value, normal * ~held, bend * ~(held[:, None] | held[:, :, None])

    def at(self, problem: Problem, theta: Batch) -> tuple[Batch, Batch]:
        """Its value and its gradient."""
        if self.index is None:
            if problem.tilts or problem.held is not None:  # tilting will need the Hessian too
                return self.expansion(problem, theta)[:2]
            goal = self.goal(np.zeros(1), np.ones(1))
            return problem.unrestricted.run(
                _value_and_gradient, theta, goal, function=self.function
            )
        return self.of(theta), problem.xp.zeros(theta.shape) + self.marks(theta.shape[1])

    def of(self, vectors: Batch) -> Batch:
        """A coordinate's entry in each member's vector."""
        if isinstance(self.index, np.ndarray):
            return vectors[np.arange(len(vectors)), self.index]
        return vectors[:, self.index]

    def marks(self, size: int) -> np.ndarray:
        """True at a coordinate, in a row for each member or one for all."""
        if isinstance(self.index, np.ndarray):
            return np.arange(size) == self.index[:, None]
        return np.array([[k == self.index for k in range(size)]])

    @property
    def length(self) -> int:
        """How many numbers it stands for."""
        if isinstance(self.index, np.ndarray):
            return len(self.index)
        if self.rows:
            return len(next(iter(self.rows.values())))
        return self.function.shapes.shape[0] if self.function else 1

    def one_each(self, which: Batch) -> Self:
        """For a batch in which each member has one of those numbers."""
        if isinstance(self.index, np.ndarray):
            return dataclasses.replace(self, index=self.index[which])
        return dataclasses.replace(self, component=which)

    def take(self, members: np.ndarray) -> Self:
        if isinstance(self.index, np.ndarray):
            return self.one_each(members)
        return self if len(self.component) == 1 else self.one_each(self.component[members])

    def checked(self, values: object) -> np.ndarray:
        try:
            numbers = np.array(values, dtype=float)
        except (TypeError, ValueError):
            raise HolaError(
                f"The value of {self.label!r} must be a number, not {values!r}."
            ) from None
        self.range.check(self.label, numbers)
        return numbers


def _value_and_gradient(
    data: Arrays, theta: Vector, goal: Goal, *, likelihood: Likelihood, function: Traced[Array]
) -> tuple[Scalar, Vector]:
    return jax.value_and_grad(lambda x: goal.of(function, data, x))(theta)


def _expansion(
    data: Arrays, theta: Vector, goal: Goal, *, likelihood: Likelihood, function: Traced[Array]
) -> tuple[Scalar, Vector, Matrix]:
    value, gradient, minus_hessian = derivatives(lambda x: goal.of(function, data, x))(theta)
    return value, gradient, -minus_hessian


def resolve(interest: Asked, likelihood: Likelihood, labels: Sequence[str]) -> Interest:
    layout = likelihood.layout
    if callable(interest):
        name = getattr(interest, "__name__", "<lambda>")
        label = "ψ" if name == "<lambda>" else name
        return Interest(label, real(), function=likelihood.interest(interest))
    if isinstance(interest, str) and interest in layout.names:
        k = layout.names.index(interest)
        return Interest(labels[k], layout.ranges[k], k)
    if isinstance(interest, str) and (last := last_weights(layout).get(interest.replace(" ", ""))):
        weight = likelihood.interest(functools.partial(_last_of, last))
        return Interest(interest, Range(0.0, 1.0, True), function=weight)
    indices = coordinates(interest, layout, labels)
    if len(indices) > 1:
        raise HolaError(
            f"{interest!r} has {len(indices)} coordinates: name one of "
            f"{quoted(labels[k] for k in indices)}. As a list, `test` takes several and "
            "`profile` two."
        )
    return Interest(labels[indices[0]], layout.ranges[indices[0]], indices[0])


def last_weights(layout: Layout) -> dict[str, str]:
    """Each simplex's last entry, which is no coordinate, with the simplex's name."""
    return {
        p.label((len(p.places),)): name
        for name, p in layout.parameters.items()
        if isinstance(p.region, Simplex) and layout.free[name].all()
    }


def _last_of(name: str, p: Arrays) -> Array:
    return p[name][-1]


def coordinates(interest: Asked, layout: Layout, labels: Sequence[str]) -> list[int]:
    """The places in the flat vector of a parameter, a coordinate, a label, or a list of those."""
    if isinstance(interest, list | tuple) and interest:
        if any(map(callable, interest)):
            raise HolaError("A joint test takes names of parameters, not functions.")
        found = [k for part in interest for k in coordinates(part, layout, labels)]
        if len(set(found)) < len(found):
            raise HolaError(f"{interest!r} names a parameter twice.")
        return found
    if not isinstance(interest, str):
        raise HolaError(
            f"interest must be a name or a function of the parameters, not {interest!r}."
        )
    tight = interest.replace(" ", "")
    if tight in layout.fixed or not layout.free.get(interest, np.ones(1)).any():
        raise HolaError(f"{interest!r} is fixed in this fit, so it has no test or interval.")
    if interest in layout.slices:
        return list(range(layout.size)[layout.slices[interest]])
    for p in layout.parameters.values():  # a covariance has two names
        if isinstance(p.region, Covariance):
            tight = {p.label(at[::-1]): p.label(at) for at in p.places}.get(tight, tight)
    for names, name in ((layout.names, tight), (labels, interest)):
        if name in names:
            return [names.index(name)]
    # A label answers with or without its parameter's name, as beta[dose] and as dose.
    owners = [name.partition("[")[0] for name in layout.names]
    pairs = enumerate(zip(owners, labels, strict=True))
    found = [
        k
        for k, (p, x) in pairs
        if f"{p}[{x}]" == interest or x == f"{p}[{interest}]" != layout.names[k]
    ]
    if len(found) > 1:
        raise HolaError(f"{interest!r} could be {quoted(labels[k] for k in found)}: name one.")
    if found:
        return found
    raise unknown("parameter", interest, dict.fromkeys([*labels, *layout.names]))
