"""The quick pass's search where a function of θ has a given value. One coordinate is solved for.

With the function in the place of that *pivot*, it is a search with a coordinate held. The chain
rule gives the derivatives there: the pivot's score becomes Lagrange's multiplier λ, and the
information that of l − λψ.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.linalg import diagonal, eliminated, restricted
from hola._base.types import Array, Matrix, Scalar, Vector
from hola._search.newton import derivatives
from hola._search.quick import Found, Search

_MOST_STEPS = 12
_NEARLY = 1e-7  # standard errors from the value. The step from there leaves about the square


class Level:
    """Near an `estimate` that has that `information`."""

    def __init__(
        self,
        search: Search,
        function: Callable[[Vector], Scalar],
        estimate: Vector,
        information: Matrix,
    ) -> None:
        self.search, self.function, self.estimate = search, function, estimate
        self.layout, self.expansion = search.likelihood.layout, jax.jit(derivatives(function))
        self.centre, self.normal, _ = self.expansion(estimate)
        shares = jnp.abs(self.normal) * lax.rsqrt(jnp.abs(diagonal(information)))
        shares = jnp.where(self.layout.closed, 0.0, shares)  # a pivot could not stop on its bound
        self.scale = shares.max()
        self.pivot = np.arange(len(estimate)) == shares.argmax()

    def __call__(self, value: Scalar, guess: Vector, everywhere: Scalar) -> tuple[Found, Vector]:
        """The maximum, whose gradient is λψ′, and ψ′ there."""

        def objective(x: Vector) -> tuple[Scalar, Vector, Matrix]:
            theta = self._solved(x, value)
            (level, score, information), (_, normal, bend) = (
                f(theta) for f in (self.search.objective, self.expansion)
            )
            lean = (normal - self.pivot) / self.at_the_pivot(normal)
            multiplier = self.at_the_pivot(score) / self.at_the_pivot(normal)
            information = self._sheared(information - multiplier * bend, lean)
            return level, score - lean * self.at_the_pivot(score), information

        guess = jnp.where(self.pivot, self.estimate, guess)
        found = self.search(guess, self.pivot, everywhere, objective)
        theta, multiplier = self._solved(found.theta, value), self.at_the_pivot(found.gradient)
        _, normal, bend = self.expansion(theta)
        information = self._sheared(found.information, self.pivot - normal)
        # A maximum of l − λψ itself is the highest on the whole level, on any of its branches.
        free = ~found.on_bound(self.layout, self.pivot)
        with_a_margin = restricted(information - multiplier * bend, free)
        highest = jnp.all(eliminated(with_a_margin, normal[:, None])[1] > 0) & (self.scale > 0)
        gradient = found.gradient + multiplier * (normal - self.pivot)
        peaks = jnp.where(highest, found.peaks, np.nan)
        return Found(theta, found.value, gradient, information, peaks, found.concave), normal

    def at_the_pivot(self, array: Array) -> Array:
        """The pivot's entry, or its column."""
        return jnp.sum(jnp.where(self.pivot, array, 0.0), axis=-1)

    def _sheared(self, matrix: Matrix, lean: Vector) -> Matrix:
        """TᵀMT, where T is the identity with `lean` taken from the pivot's row."""
        column = self.at_the_pivot(matrix)
        cross = lean[:, None] * (column - self.at_the_pivot(column) / 2 * lean)
        return matrix - cross - cross.T

    def _solved(self, x: Vector, value: Scalar) -> Vector:
        """With the pivot that gives the function its value; or NaN, if none is found in range."""

        def step(state: tuple[Vector, Scalar, Scalar]) -> tuple[Vector, Scalar, Scalar]:
            reached, slope = jax.jvp(self.function, (state[0],), (1.0 * self.pivot,))
            gap = jnp.where(slope * self.at_the_pivot(self.normal) > 0, value - reached, np.nan)
            return state[0] + self.pivot * gap / slope, jnp.abs(gap) / self.scale, state[2] + 1

        short = value - self.centre - jnp.sum(self.normal * (x - self.estimate))
        first: Vector = x + self.pivot * short / self.at_the_pivot(self.normal)
        begin: tuple[Vector, Scalar, Scalar] = first, np.array(np.inf), np.zeros(())
        going: Callable[[tuple[Vector, Scalar, Scalar]], Scalar]
        going = lambda state: (state[1] > _NEARLY) & (state[2] < _MOST_STEPS)
        theta, gap, _ = lax.while_loop(going, step, begin)
        inside = self.at_the_pivot(theta) > self.at_the_pivot(self.layout.lower)
        inside &= self.at_the_pivot(theta) < self.at_the_pivot(self.layout.upper)
        return jnp.where((gap <= _NEARLY) & inside, theta, np.nan)
