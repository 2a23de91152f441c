"""Normal vectors: dense blocks, and blocks whose covariance is a diagonal plus a low rank."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.errors import HolaError
from hola._base.linalg import cholesky, invert_definite, invert_small, product, root_semidefinite
from hola._base.types import Array, Values
from hola._families.base import LOG_2PI, Family, floats


def _presence(present: Values | None) -> Array | None:
    return None if present is None else jnp.asarray(present) != 0


class MultivariateNormal(Family):
    """One normal block (`cov` m×m), or a stack of independent blocks (`cov` K×m×m).

    Blocks of unequal size are padded to m, and `present` (K×m) marks their real entries.
    """

    _of_vectors = True

    def __init__(self, mean: Values, cov: Values, *, present: Values | None = None) -> None:
        (self.mean, self.cov), self.present = floats(mean, cov), _presence(present)
        if self.cov.ndim < 2 or self.cov.shape[-1] != self.cov.shape[-2]:
            raise HolaError(f"cov must be square in its last two axes, not {self.cov.shape}.")
        if self.present is not None:
            both = self.present[..., None] & self.present[..., None, :]
            self.cov = jnp.where(both, self.cov, np.eye(self.cov.shape[-1]))

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.mean.shape, self.cov.shape[:-1])

    def log_prob(self, y: Array) -> Array:
        precision, logdet = invert_definite(self.cov)
        count = self.cov.shape[-1] if self.present is None else self.present.sum(axis=-1)
        return -0.5 * (logdet + self._distance(y, precision) + count * LOG_2PI)

    def expected_log_prob(self, truth: Self) -> Array:
        precision, logdet = invert_definite(self.cov)
        distance = self._distance(truth.mean + jnp.zeros(self.shape), precision)
        return -0.5 * (logdet + distance + jnp.sum(precision * truth.cov, axis=(-2, -1)))

    def _residuals(self, y: Array) -> Array:
        return (
            y - self.mean if self.present is None else jnp.where(self.present, y - self.mean, 0.0)
        )

    def _distance(self, y: Array, precision: Array) -> Array:
        residuals = self._residuals(y)
        return jnp.sum(residuals * jnp.sum(precision * residuals[..., None, :], axis=-1), axis=-1)

    def pivot(self, y: Array) -> Array:
        """The residuals, each standardised given those before it."""
        factor = cholesky(self.cov)
        whitener = product(factor.mT, invert_definite(self.cov)[0])
        return jnp.sum(whitener * (y - self.mean)[..., None, :], axis=-1)

    def faults(self) -> dict[str, Array]:
        size = jnp.max(jnp.abs(self.cov), axis=(-2, -1), keepdims=True)
        lopsided = jnp.any(jnp.abs(self.cov - self.cov.mT) > 1e-8 * size, axis=(-2, -1))
        return {
            "the covariance matrix is not symmetric": lopsided,
            "the covariance matrix is not positive definite (is a variance not positive?)": (
                ~jnp.isfinite(invert_definite(self.cov)[1])
            ),
        }

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        noise = jax.random.normal(key, shape)
        return self.mean + jnp.sum(cholesky(self.cov) * noise[..., None, :], axis=-1)


class LowRankNormal(Family):
    """Normal blocks with the covariance diag(`var`) + Z `cov` Zᵀ, which is never formed.

    That is a mixed model: `loadings` Z (K×m×q) carry each block's q random effects, whose `cov`
    (q×q) may be singular. With no `loadings` there is one effect, a random intercept, and `cov` is
    its variance. `present` (K×m) marks the real entries of blocks that were padded to m.

    `folded` stands for `present` where long blocks take several rows: it is 2, and not 1, in a row
    that carries on from the one before. A block's density is then given in its first row.
    """

    _of_vectors = True

    def __init__(
        self,
        mean: Values,
        *,
        var: Values,
        cov: Values,
        loadings: Values | None = None,
        present: Values | None = None,
        folded: Values | None = None,
    ) -> None:
        self.mean, self.var, self.cov = floats(mean, var, cov)
        self.first_row = None if folded is None else _first_rows(jnp.asarray(folded))
        self.present = _presence(present if folded is None else folded)
        self.loadings = floats(np.ones((1, 1)) if loadings is None else loadings)[0]
        rank = self.loadings.shape[-1]
        self.cov = self.cov[..., None, None] if loadings is None or not self.cov.ndim else self.cov
        if self.loadings.ndim < 2 or self.cov.shape[-2:] != (rank, rank):
            raise HolaError(
                f"loadings of shape {self.loadings.shape} do not fit cov, of {self.cov.shape}."
            )
        if self.present is not None:
            self.var = jnp.where(self.present, self.var, 1.0)
            self.loadings = jnp.where(self.present[..., None], self.loadings, 0.0)

    @property
    def shape(self) -> tuple[int, ...]:
        shapes = (
            self.mean.shape,
            self.var.shape,
            self.loadings.shape[:-1],
            self.cov.shape[:-2] + (1,),
        )
        return jnp.broadcast_shapes(*shapes)

    def over(self, shape: tuple[int, ...]) -> Self:
        whole = super().over(shape)
        whole.var = jnp.broadcast_to(self.var, shape)
        return whole

    def _total(self, x: Array, axis: int = -1) -> Array:
        """The sum over each block's entries, which run along `axis`."""
        rows = jnp.sum(x, axis=axis)
        if self.first_row is None:
            return rows
        rows = jnp.moveaxis(rows, axis, 0)
        return jnp.moveaxis(jax.ops.segment_sum(rows, self.first_row, len(rows)), 0, axis)

    def _gram(self, a: Array, b: Array) -> Array:
        return self._total(a[..., :, None] * b[..., None, :], -3)

    def _woodbury(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """With D the diagonal, V⁻¹ = D⁻¹ − W C Wᵀ, where W = D⁻¹Z and C = (I + cov ZᵀW)⁻¹ cov.

        Returns log|V| + (y − mean)ᵀ V⁻¹ (y − mean), and D⁻¹, W and C.
        """
        residuals = (
            y - self.mean if self.present is None else jnp.where(self.present, y - self.mean, 0.0)
        )
        var = jnp.broadcast_to(self.var, residuals.shape)
        weights = 1 / var
        W = self.loadings * weights[..., None]
        inverse, determinant = invert_small(
            np.eye(W.shape[-1]) + product(self.cov, self._gram(self.loadings, W))
        )
        C, scores = product(inverse, self.cov), self._total(W * residuals[..., None], -2)
        distance = self._total(weights * residuals**2) - _sandwich(scores, C)
        return self._total(lax.log(var)) + jnp.log(determinant) + distance, weights, W, C

    def log_prob(self, y: Array) -> Array:
        present = 1.0 if self.present is None else self.present.astype(float)
        count = self._total(jnp.broadcast_to(present, jnp.broadcast_shapes(y.shape, self.shape)))
        return -0.5 * (self._woodbury(y)[0] + count * LOG_2PI)

    def expected_log_prob(self, truth: Self) -> Array:
        """As at the true mean, less half the trace of V⁻¹ times the true covariance."""
        deviance, weights, W, C = self._woodbury(truth.mean + jnp.zeros(self.shape))
        Z = truth.loadings + 0 * W
        shared = self._gram(W, Z)
        on_loadings = self._gram(Z, Z * weights[..., None]) - product(shared.mT, product(C, shared))
        on_diagonal = self._total(truth.var * weights) - jnp.sum(
            C * self._gram(W, W * truth.var[..., None]), axis=(-2, -1)
        )
        return -0.5 * (deviance + on_diagonal + jnp.sum(on_loadings * truth.cov, axis=(-2, -1)))

    def pivot(self, y: Array) -> Array:
        if self.first_row is not None:
            raise HolaError("Folded blocks have no pivot: make them without fold=True.")
        dense = product(
            product(self.loadings + 0 * y[..., None], self.cov),
            (self.loadings + 0 * y[..., None]).mT,
        )
        return MultivariateNormal(
            self.mean, dense + self.var[..., None] * np.eye(y.shape[-1])
        ).pivot(y)

    def faults(self) -> dict[str, Array]:
        return {"the variance is not positive": ~(self.var > 0)}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        rank = self.cov.shape[-1]
        noise = jax.random.normal(key, (*shape[:-1], shape[-1] + rank))
        effects = jnp.sum(root_semidefinite(self.cov) * noise[..., None, :rank], axis=-1)
        effects = effects if self.first_row is None else effects[..., self.first_row, :]
        shared = jnp.sum(self.loadings * effects[..., None, :], axis=-1)
        return self.mean + shared + jnp.sqrt(self.var) * noise[..., rank:]


def _first_rows(folded: Array) -> Array:
    if folded.ndim != 2:
        raise HolaError(f"folded must be a matrix, as hola.blocks makes it, not {folded.shape}.")
    return lax.cummax(jnp.where(folded[:, 0] == 2, 0, np.arange(len(folded))))


def _sandwich(vector: Array, matrix: Array) -> Array:
    return jnp.sum(vector[..., :, None] * matrix * vector[..., None, :], axis=(-2, -1))
