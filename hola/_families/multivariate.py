"""Normal vectors: dense blocks, and blocks whose covariance is a diagonal plus a low rank."""

from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._errors import HolaError
from hola._families.base import LOG_2PI, Family, floats
from hola._linalg import cholesky, invert_definite, invert_small, product, root_semidefinite
from hola._types import Array, Numbers, Values


def _presence(present: Values | None) -> Array | None:
    return None if present is None else jnp.asarray(present) != 0


def _count(present: Array | None, size: int) -> Numbers:
    return size if present is None else present.sum(axis=-1)


class MultivariateNormal(Family):
    """One normal block (`cov` m×m), or a stack of independent blocks (`cov` K×m×m).

    Blocks of unequal size are padded to m, and `present` (K×m) marks their real entries.
    """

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
        constant = _count(self.present, self.cov.shape[-1]) * LOG_2PI
        return -0.5 * (logdet + self._distance(y, precision) + constant)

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
    """

    def __init__(
        self,
        mean: Values,
        *,
        var: Values,
        cov: Values,
        loadings: Values | None = None,
        present: Values | None = None,
    ) -> None:
        self.mean, self.var, self.cov = floats(mean, var, cov)
        self.loadings, self.present = (
            floats(np.ones((1, 1)) if loadings is None else loadings)[0],
            _presence(present),
        )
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
            np.eye(W.shape[-1]) + product(self.cov, _gram(self.loadings, W))
        )
        C, scores = product(inverse, self.cov), jnp.sum(W * residuals[..., None], axis=-2)
        distance = jnp.sum(weights * residuals**2, axis=-1) - _sandwich(scores, C)
        return jnp.sum(lax.log(var), axis=-1) + jnp.log(determinant) + distance, weights, W, C

    def log_prob(self, y: Array) -> Array:
        return -0.5 * (self._woodbury(y)[0] + _count(self.present, y.shape[-1]) * LOG_2PI)

    def expected_log_prob(self, truth: Self) -> Array:
        """As at the true mean, less half the trace of V⁻¹ times the true covariance."""
        deviance, weights, W, C = self._woodbury(truth.mean + jnp.zeros(self.shape))
        Z = truth.loadings + 0 * W
        shared = _gram(W, Z)
        on_loadings = _gram(Z, Z * weights[..., None]) - product(shared.mT, product(C, shared))
        on_diagonal = jnp.sum(truth.var * weights, axis=-1) - jnp.sum(
            C * _gram(W, W * truth.var[..., None]), axis=(-2, -1)
        )
        return -0.5 * (deviance + on_diagonal + jnp.sum(on_loadings * truth.cov, axis=(-2, -1)))

    def pivot(self, y: Array) -> Array:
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
        shared = jnp.sum(self.loadings * effects[..., None, :], axis=-1)
        return self.mean + shared + jnp.sqrt(self.var) * noise[..., rank:]


def _gram(a: Array, b: Array) -> Array:
    return jnp.sum(a[..., :, None] * b[..., None, :], axis=-3)


def _sandwich(vector: Array, matrix: Array) -> Array:
    return jnp.sum(vector[..., :, None] * matrix * vector[..., None, :], axis=(-2, -1))


def blocks(groups: object, data: Mapping[str, object]) -> dict[str, np.ndarray]:
    """Long data as one row for each group, padded with zeros, and the entry "present".

    Groups keep the order in which they first appear, and so do the rows in each.

    >>> import hola
    >>> hola.blocks(["a", "b", "a"], {"y": [1, 2, 3]})["y"]
    array([[1., 3.],
           [2., 0.]])
    """
    places: dict[object, int] = {}
    labels = np.asarray(groups).tolist()
    if np.ndim(labels) != 1 or not labels or any(x is None or x != x for x in labels):
        raise HolaError("groups must have one value, and no missing one, for each row.")
    codes = np.array([places.setdefault(label, len(places)) for label in labels])
    sizes = np.bincount(codes)
    within = np.empty(len(codes), int)
    within[np.argsort(codes, kind="stable")] = np.arange(len(codes)) - np.repeat(
        np.cumsum(sizes) - sizes, sizes
    )
    wide = {}
    for name, column in {**data, "present": np.ones(len(codes))}.items():
        values = np.asarray(column, float)
        if values.shape[:1] != codes.shape:
            raise HolaError(
                f"The entry {name!r} has shape {values.shape}, but there are {len(codes)} rows."
            )
        wide[name] = np.zeros((len(sizes), sizes.max(), *values.shape[1:]))
        wide[name][codes, within] = values
    return wide
