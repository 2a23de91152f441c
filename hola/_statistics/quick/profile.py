"""One data set's profile: the fit at a value, with r and the formula's r*."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.branches import when
from hola._base.linalg import diagonal, eliminated, restricted
from hola._base.status import Status
from hola._base.types import Array, Matrix, Scalar, Vector
from hola._declaration.restriction import moved_into_r, restriction_in
from hola._search.level import Level
from hola._search.newton import Optimum, jacobian
from hola._search.quick import Found, Search
from hola._statistics.adjustment import Determinants, degenerate, from_determinants
from hola._statistics.guard_plan import Axis
from hola._statistics.ratio import beats

_PIVOTS = 1e-7, 1e7  # over their diagonal entries. Outside this, rows would have to be exchanged


class Hat(NamedTuple):
    """What is needed of the estimate."""

    theta: Vector
    value: Scalar
    information: Matrix
    on_bound: Vector
    status: Scalar
    concave: Scalar

    @classmethod
    def of(cls, optimum: Optimum) -> "Hat":
        return cls._make([getattr(optimum, name) for name in cls._fields])


class Point(NamedTuple):
    """The fit with the interest held at one value."""

    theta: Vector
    loglik: Scalar
    r: Scalar
    slope: Scalar  # of the profile
    shift: Scalar  # r* − r
    modification: Scalar  # the modified profile, less the profile
    room: Scalar  # between a nuisance parameter and its bound, in standard errors
    on_bound: Scalar
    certain: Scalar


class _Factored(NamedTuple):
    """Of a stack of matrices M, each with a gradient ψ′. A determinant is over ĵ's diagonal's."""

    determinant: Array
    column: Array  # M⁻¹ψ′
    corner: Array  # ψ′ᵀM⁻¹ψ′, which times |M| is |M_λλ|
    solved: Array  # M⁻¹q
    stable: Array


def _signs_and_logs(*determinants: Scalar) -> list[tuple[Scalar, ...]]:
    stack = jnp.stack(determinants)
    return [jnp.unstack(x) for x in (jnp.sign(stack), jnp.log(jnp.abs(stack)))]


class Profile:
    """The interest is the coordinate that is `held`, or else a `function` of θ.

    Without `adjusts`, it needs no K and gives r alone.
    """

    def __init__(
        self,
        search: Search,
        hat: Hat,
        held: Vector,
        function: Callable[[Vector], Scalar] | None,
        adjusts: bool,
    ) -> None:
        likelihood, self.data = search.likelihood, search.data
        self.layout, self.hat, self.held, self.adjusts = likelihood.layout, hat, held, adjusts
        self.search, self.curvature = search, jnp.abs(diagonal(hat.information))
        self.level = function and Level(search, function, hat.theta, hat.information)
        self.normal = self.level.normal if self.level else 1.0 * held
        self.room = self._room(hat.theta, hat.information)
        pinned = jnp.any((self.normal != 0) & hat.on_bound)
        self.certain = (hat.status <= int(Status.BOUNDARY)) & ~pinned

        # The standard error is from the observed information, unless the estimate is on a bound.
        matrices = [restricted(hat.information, ~hat.on_bound)]
        if adjusts:
            slope = jax.grad(lambda a, b: likelihood.expected_loglik(a, b, self.data))
            self._cross = jax.jit(lambda a, b: jacobian(lambda b: (slope(a, b),) * 2, b))
            i_hat, self._slope_at_hat = self._cross(hat.theta, hat.theta)
            self.certain &= ~degenerate(hat.on_bound, hat.information, i_hat)
            matrices.append(i_hat)
        self._at_hat = self._factored([(x, self.normal) for x in matrices], np.zeros(len(held)))
        variance = jnp.where(jnp.any(hat.on_bound), self._at_hat.corner[-1], self._at_hat.corner[0])
        self.certain &= jnp.all(self._at_hat.stable & (self._at_hat.determinant > 0))
        if adjusts:
            (j, i), corners = self._at_hat.determinant, self._at_hat.corner
            self._of_the_hat = _signs_and_logs(j, j * corners[0], i, i * corners[1])
        self.tangent = self._at_hat.column[0] / self._at_hat.corner[0]  # dθ̃ / dψ there
        of: Callable[[Vector], Scalar] = lambda vector: jnp.sum(jnp.where(held, vector, 0.0))
        centre, lower, upper = map(of, (hat.theta, self.layout.lower, self.layout.upper))
        if self.level:
            centre, lower, upper = self.level.centre, np.array(-np.inf), np.array(np.inf)
        closed = jnp.any(held & self.layout.closed)
        self.axis = Axis(centre, jnp.sqrt(variance), lower, upper, closed)

    @property
    def blank(self) -> Point:
        """For a loop's state, before its first turn."""
        zero, no = np.zeros(()), np.array(False)
        return Point(self.hat.theta, zero, zero, zero, zero, zero, zero, no, self.certain)

    def at(self, value: Scalar, neighbour: Vector, everywhere: Scalar, adjust: Scalar) -> Point:
        """The fit starts from `neighbour`; and to search `everywhere`, from the model's starts."""
        everywhere &= ~self.hat.concave
        if self.level:
            tilde, normal = self.level(value, neighbour, everywhere)
        else:
            guess = jnp.where(self.held, value, neighbour)
            tilde, normal = self.search(guess, self.held, everywhere), self.normal
        on_bound = tilde.on_bound(self.layout, self.held)
        deviance = jnp.maximum(2 * (self.hat.value - tilde.value), 0.0)
        r = jnp.sign(self.axis.centre - value) * jnp.sqrt(deviance)
        unadjusted: tuple[Scalar, Scalar, Scalar] = np.zeros(()), np.zeros(()), np.array(True)
        shift, modification, stable = unadjusted
        if self.adjusts:
            adjusted = lambda: self._adjustment(tilde, normal, on_bound, r)
            shift, modification, stable = when(adjust, adjusted, unadjusted)
        if self.level:  # past a ratio's pole the profile turns
            slope = self.level.at_the_pivot(tilde.gradient) / self.level.at_the_pivot(normal)
            stable &= ~(slope * r < 0)
        else:
            slope = jnp.sum(normal * tilde.gradient)
        return Point(
            theta=tilde.theta,
            loglik=tilde.value,
            r=r,
            slope=slope,
            shift=shift,
            modification=modification,
            room=self._room(tilde.theta, tilde.information),
            on_bound=jnp.any(on_bound) | (value == self.axis.lower) | (value == self.axis.upper),
            certain=(tilde.peaks > 0) & stable & ~beats(tilde.value, self.hat.value),
        )

    def _adjustment(
        self, tilde: Found, normal: Vector, on_bound: Vector, r: Scalar
    ) -> tuple[Scalar, Scalar, Scalar]:
        """Both maxima are regular, so only a bound calls for the expected information."""
        hat, bound, information = self.hat, self.hat.on_bound | on_bound, tilde.information
        transposed, slope = self._cross(hat.theta, tilde.theta)
        face = []
        if self.layout.closed.any():
            expected = lambda: self._cross(tilde.theta, tilde.theta)[0]
            information = when(jnp.any(bound), expected, information)
            face = [(restricted(hat.information, ~bound), self.normal * ~bound)]
        pairs = (transposed.T, self.normal), (restricted(information, ~self.held), normal), *face
        found = self._factored(pairs, self._slope_at_hat - slope)

        S, at_tilde = found.determinant[0], found.determinant[1] * found.corner[1]
        Sq, S_nuisance = (S * jnp.sum(normal * x[0]) for x in (found.solved, found.column))
        varying = _signs_and_logs(Sq, S_nuisance, at_tilde, found.corner[-1])
        # Only the ratio of the last two counts, so the first of them is taken to be 1.
        signs, logs = (
            Determinants._make([*x[:2], *of_the_hat, x[2], x[2], one, x[3]])
            for x, of_the_hat, one in zip(varying, self._of_the_hat, (1.0, 0.0), strict=True)
        )
        no = np.array(False)
        shift, modification = from_determinants(signs, logs, r, jnp.any(bound), no, no)
        if restriction_in(self.data) is not None:
            moved = moved_into_r(self.data, hat.theta, tilde.theta)
            shift, modification = shift - moved / r, modification + moved
        return shift, modification, jnp.all(found.stable) & (at_tilde > 0)

    def _factored(self, pairs: Sequence[tuple[Matrix, Vector]], q: Vector) -> _Factored:
        stack, normals = (jnp.stack(x) for x in zip(*pairs, strict=True))
        one = lambda matrix, normal: eliminated(matrix, jnp.stack([normal, q], axis=1))
        solved, pivots = jax.vmap(one)(stack, normals)
        growth = jnp.abs(pivots / diagonal(stack))
        return _Factored(
            determinant=jnp.prod(pivots / self.curvature, axis=1),
            column=solved[..., 0],
            corner=jnp.sum(normals * solved[..., 0], axis=1),
            solved=solved[..., 1],
            stable=jnp.all((growth > _PIVOTS[0]) & (growth < _PIVOTS[1]), axis=1),
        )

    def _room(self, theta: Vector, information: Matrix) -> Scalar:
        layout = self.layout
        if not layout.closed.any():
            return np.array(np.inf)
        gap = jnp.minimum(theta - layout.lower, layout.upper - theta)
        errors = gap * jnp.sqrt(jnp.abs(diagonal(information)))
        return jnp.min(jnp.where(layout.closed & ~self.held, errors, np.inf))
