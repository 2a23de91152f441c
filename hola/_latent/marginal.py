"""A model with its latent effects integrated out: all that the engine asks of it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.linalg import root_semidefinite
from hola._base.types import Array, Arrays, Vector
from hola._families.series import coloured
from hola._latent import exact, laplace, quadrature
from hola._latent.arrow import Covariance, Factored, Split, plus, times, variances
from hola._latent.conditional import Conditional
from hola._latent.effects import EFFECT, Blocks, Effect
from hola._latent.kalman import Series
from hola._latent.probe import Moments, Terms
from hola._latent.structure import Structure

Priors = Callable[[Vector, Arrays], tuple[Arrays, Blocks]]  # each effect's mean, and its blocks


class Posterior(NamedTuple):
    """The effects given the data, by name."""

    modes: Arrays
    errors: Arrays  # their standard deviations, with θ taken as known
    laplace_error: Array  # in the log-likelihood; 0 where that method is not used


class Given(NamedTuple):
    """Some functions of the effects, given the data."""

    values: Array
    slopes: Array  # in θ, with which the mode moves
    variances: Array  # with θ taken as known


@dataclasses.dataclass(frozen=True)
class Marginal:
    structure: Structure
    conditional: Terms
    moments: Moments | None
    priors: Priors
    counted: Callable[[Arrays], Array | float]  # 0 for the observations that a mask leaves out

    def terms(self, theta: Vector, data: Arrays) -> Array:
        given, integration = self._given(), self.structure.integration
        if integration == "exact":
            found = exact.loglik(*given(theta, data))
        else:
            found = (laplace if integration == "laplace" else quadrature).loglik(given, theta, data)
        return found.reshape(self.structure.units)

    def expected(self, a: Vector, b: Vector, data: Arrays) -> Array:
        """The terms of K(a, b), for exact integration."""
        f, truth = self._given()(b, data)[0], self._normals(a, data)
        centre = truth.mean({EFFECT + name: x for name, x in f.by_name(f.zero).items()})
        trace = exact.trace(f, truth, self._normals(b, data), self.counted(data))
        return self.terms(b, {**data, "y": centre}) - trace.reshape(self.structure.units) / 2

    def posterior(self, theta: Vector, data: Arrays) -> Posterior:
        f, V = self._given()(theta, data)
        u, means = times(V, laplace.mode(f, V)), self.priors(theta, data)[0]
        spreads = f.by_name(variances(f.expansion(u)[2], V, f.nesting))
        return Posterior(
            {name: means[name] + x for name, x in f.by_name(u).items()},
            {name: jnp.sqrt(jnp.maximum(x, 0.0)) for name, x in spreads.items()},
            laplace.error(f, V, u) if self.structure.integration == "laplace" else jnp.zeros(()),
        )

    def with_its_error(
        self, function: Callable[[Vector, Arrays], Array], theta: Vector, data: Arrays
    ) -> Given:
        """A vector `function` of θ and of the effects by name, to the first order at their mode."""
        given = self._given()
        f, V = given(theta, data)
        a = laplace.mode(f, V)
        factored = Factored.of(f.expansion(times(V, a))[2], V, f.nesting)

        def at(theta: Vector, u: Split) -> Array:
            means = self.priors(theta, data)[0]
            return function(theta, {name: means[name] + x for name, x in f.by_name(u).items()})

        def at_the_mode(theta: Vector) -> Array:
            """One Newton step from the mode has its derivative."""
            moved, V = given(theta, data)
            return at(
                theta, times(V, plus(a, factored.solve(plus(moved.slope(times(V, a)), a, -1))))
            )

        values, backwards = jax.vjp(lambda u: at(theta, u), times(V, a))

        def variance(k: Array) -> Array:
            (slope,) = backwards(1.0 * (np.arange(len(values)) == k))
            return f.nesting.dot(slope, times(V, factored.solve(slope))).sum()

        variances = jax.lax.map(variance, np.arange(len(values)))
        return Given(values, jax.jacfwd(at_the_mode)(theta), variances)

    def _given(self) -> laplace.Given:
        terms = jax.jit(lambda theta, data: self.counted(data) * self.conditional(theta, data))

        def given(theta: Vector, data: Arrays) -> tuple[Conditional, Covariance]:
            f = Conditional(self.structure, lambda u: terms(theta, {**data, **u}), data)
            return f, f.covariance(self.priors(theta, data)[1])

        return given

    def _normals(self, theta: Vector, data: Arrays) -> exact.Normals:
        moments = self.moments
        assert moments is not None
        mean = lambda u: moments(theta, {**data, **u})[0]
        return exact.Normals(mean, moments(theta, data)[1], self.priors(theta, data)[1])


def drawn_effects(key: jax.Array, effects: tuple[Effect, ...], blocks: Blocks) -> Arrays:
    """As entries of the data."""
    ends = np.cumsum([effect.size for effect in effects])
    noise = jnp.split(jax.random.normal(key, (ends[-1],)), ends[:-1])

    def drawn(V: Array | Series, z: Array) -> Array:
        if isinstance(V, Series):
            var, links = (x[..., 0].T for x in V)
            return jnp.sqrt(var) * coloured(z.reshape(var.shape), links)
        root = jnp.sqrt(V) if V.shape[-1] == 1 else root_semidefinite(V)
        return jnp.sum(root * z.reshape(-1, 1, V.shape[-1]), 2)

    pairs = zip(effects, noise, strict=True)
    return {EFFECT + e.name: drawn(blocks[e.name], z).reshape(e.shape) for e, z in pairs}
