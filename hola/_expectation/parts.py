"""The parts from which every statistic is made, as JAX functions of one flat vector."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.errors import HolaError
from hola._base.settings import check_float64, own_settings
from hola._base.types import Array, Arrays, Matrix, Scalar, Stream, Values, Vector
from hola._declaration import likelihood as declared
from hola._declaration.parameters import Entries
from hola._declaration.source import hidden
from hola._declaration.tracing import WEIGHTS
from hola._expectation import forms
from hola._expectation.covariances import Cross, closed_cross, cross, drawn_block, sampled_cross
from hola._expectation.jackknife import BINS
from hola._internals.lapack import one_at_a_time
from hola._internals.programs import is_traced

Result = TypeVar("Result")


class Cumulants(NamedTuple):
    kappa: Array
    P: Array
    Q: Array


class Blocks(NamedTuple):
    """The draws that hola's own r* would use, in `BINS` groups."""

    rounds: Scalar
    weights: Array  # of the groups. They add up to 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """A model with its data, as functions of the vector θ of its p parameters.

    `model.likelihood(data)` makes one. Its functions work under `jax.jit`, `vmap` and `grad`, for
    which you enable float64. Called plainly, they return NumPy's float64 in any case.

    Attributes:
        labels: the names of θ's entries.
    """

    _data: Arrays
    _stream: Stream
    _source: Blocks | Vector  # of a simulated K: blocks drawn wherever it is asked, or at one point
    _model: declared.Likelihood = dataclasses.field(metadata={"static": True})
    _draws: int = dataclasses.field(metadata={"static": True})  # in K itself
    _block: int = dataclasses.field(default=0, metadata={"static": True})  # and in each block
    labels: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    _units: int | None = dataclasses.field(default=None, metadata={"static": True})  # unpadded

    @property
    def data(self) -> Arrays:
        """The entries of the data that the model reads."""
        real = np.s_[: self._units] if self._units else ...
        return Entries("data", {k: x[real] for k, x in self._data.items() if not hidden(k)})

    def terms(self, theta: Vector) -> Vector:
        """The log-likelihood of each of the n independent units, of shape (n,).

        >>> likelihood = hola.models.meta_analysis.model.likelihood({"y": [1, 3], "v": [1, 1]})
        >>> print(likelihood.terms([1, 0]).round(4))
        [-0.9189 -2.9189]
        """
        return self._run(_terms, theta)

    def scores(self, theta: Vector) -> Matrix:
        """The gradient of each of those, of shape (n, p).

        >>> likelihood = hola.models.meta_analysis.model.likelihood({"y": [1, 3], "v": [1, 1]})
        >>> print(likelihood.scores([1, 0]).round(4) + 0)
        [[ 0.  -0.5]
         [ 2.   1.5]]
        """
        return self._run(_scores, theta)

    def loglik(self, theta: Vector) -> Scalar:
        """The log-likelihood l(θ). It is one number.

        >>> likelihood = hola.models.meta_analysis.model.likelihood({"y": [1, 3], "v": [1, 1]})
        >>> print(likelihood.loglik([2, 0]).round(4))
        -2.8379
        """
        return self._run(_loglik, theta)

    def score(self, theta: Vector) -> Vector:
        """The gradient ∂l/∂θ, of shape (p,).

        >>> likelihood = hola.models.meta_analysis.model.likelihood({"y": [1, 3], "v": [1, 1]})
        >>> print(likelihood.score([1, 0]))
        [2. 1.]
        """
        return self._run(_score, theta)

    def observed_information(self, theta: Vector) -> Matrix:
        """j(θ) = −∂²l/∂θ∂θᵀ, of shape (p, p).

        >>> likelihood = hola.models.meta_analysis.model.likelihood({"y": [1, 3], "v": [1, 1]})
        >>> print(likelihood.observed_information([1, 0]).tolist())
        [[2.0, 2.0], [2.0, 3.0]]
        """
        return self._run(_observed_information, theta)

    def expected_loglik(self, a: Vector, b: Vector) -> Scalar:
        """K(a, b) = E_a[l(b; Y)], up to terms that do not involve b. It is one number.

        >>> likelihood = hola.models.meta_analysis.model.likelihood({"y": [1, 3], "v": [1, 1]})
        >>> K = likelihood.expected_loglik
        >>> print(K([0, 0], [0, 0]) - K([0, 0], [1, 0]))
        1.0
        """
        return self._run(_expected_loglik, a, b)

    def expected_information(self, theta: Vector) -> Matrix:
        """i(θ) = ∂a∂b K(θ, θ), the covariance of the score, of shape (p, p).

        >>> likelihood = hola.models.meta_analysis.model.likelihood({"y": [1, 3], "v": [1, 1]})
        >>> print(likelihood.expected_information([1, 0]).diagonal())
        [2. 1.]
        """
        return self._run(_expected_information, theta)

    def skovgaard(self, a: Vector, b: Vector) -> tuple[Matrix, Vector]:
        """Skovgaard's (1996) S, of shape (p, p), and q, of shape (p,).

        They are covariances under a. S = ∂a∂b K(a, b) is that of the score at a, in its rows, with
        the score at b. q = ∂a K(a, a) − ∂a K(a, b) is that of the score at a with l(a) − l(b).

        >>> likelihood = hola.models.meta_analysis.model.likelihood({"y": [1, 3], "v": [1, 1]})
        >>> S, q = likelihood.skovgaard([2, 0], [1, 0])
        >>> print(S[0], q[0])
        [2. 2.] 2.0
        """
        return self._run(_skovgaard, a, b)

    def cumulants(self, theta: Vector) -> Cumulants:
        """The three arrays `kappa`, `P` and `Q`, each of shape (p, p, p).

        With subscripts for derivatives of l, they are κ_rst = E[l_rst], P_rst = E[l_r l_s l_t] and
        Q_rst = E[l_rs l_t]. Firth's adjustment to the score is ½ Σ i^rs (P + Q)_rst.

        >>> likelihood = hola.models.meta_analysis.model.likelihood({"y": [1, 3], "v": [1, 1]})
        >>> print([float(x[1, 1, 1]) for x in likelihood.cumulants([2, 0])])
        [4.0, 2.0, -2.0]
        """
        return self._run(_cumulants, theta)

    def pack(self, params: Mapping[str, Values]) -> Vector:
        """θ, of shape (p,), from a dict of values by name.

        >>> likelihood = hola.models.meta_analysis.model.likelihood({"y": [1, 3], "v": [1, 1]})
        >>> print(likelihood.pack({"tau2": 0.5, "beta": 2}))
        [2.  0.5]
        """
        return self._model.layout.pack(params, "params")

    def unpack(self, theta: Vector) -> dict[str, Array]:
        """The dict of values by name, each in its declared shape.

        >>> likelihood = hola.models.meta_analysis.model.likelihood({"y": [1, 3], "v": [1, 1]})
        >>> print(likelihood.unpack([2, 0.5])["tau2"])
        0.5
        """
        layout = self._model.layout
        return cast(
            dict[str, Array], layout.declared.nested(layout.split(self._vector(theta), self._data))
        )

    def __repr__(self) -> str:
        return f"Likelihood of θ = ({', '.join(self.labels)})"

    def _vector(self, theta: Vector) -> Vector:
        traced = any(map(is_traced, jax.tree.leaves(theta)))
        vector = jnp.asarray(theta, float) if traced else np.asarray(theta, float)
        if vector.shape != (size := self._model.layout.size,):
            raise HolaError(
                f"θ must have the shape ({size},), and not {vector.shape}. Its entries are "
                f"{', '.join(self.labels)}. For many, use jax.vmap."
            )
        return vector

    def _run(self, part: Callable[..., Result], *vectors: Vector) -> Result:
        if traced := any(map(is_traced, jax.tree.leaves((self, vectors)))):
            check_float64("Under a JAX transformation, a Likelihood")
        with own_settings():
            found = (_jitted if traced else _safely)(part, self, *map(self._vector, vectors))
        return jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x)[()], found)

    def _expected(self, a: Vector) -> forms.Expectation:
        self._model.require_expectation("This part of a likelihood")
        anchor = lax.stop_gradient(a) if isinstance(self._source, Blocks) else self._source
        return forms.expectation(self._model, self._data, anchor, self._stream, self._draws)

    def _cross(self, a: Vector, b: Vector) -> Cross:
        """A sum or a sample has quicker forms than K's own derivatives. Those give its slopes."""
        by_K = lambda self, a, b: cross(self._expected(a), a, b)
        if not isinstance(self._source, Blocks) or not (self._simulated or self._model.summed):
            return by_K(self, a, b)

        def slopes(
            primals: tuple[object, ...], tangents: tuple[object, ...]
        ) -> tuple[Cross, Cross]:
            groups, changes = quickly(*primals), jax.jvp(by_K, primals, tangents)[1]
            return groups, jax.tree.map(
                lambda x, dx: jnp.broadcast_to(dx, x.shape), groups, changes
            )

        quickly = jax.custom_jvp(_cross_by_groups)
        quickly.defjvp(slopes)
        # Without the weights, so that a `vmap` over them shares all the work.
        unweighted = dataclasses.replace(self, _source=Blocks(self._source.rounds, np.ones(1)))
        weights = self._source.weights
        return jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), quickly(unweighted, a, b))

    @property
    def _simulated(self) -> bool:
        return self._model.can_simulate and not self._model.closed_form


@functools.partial(jax.jit, static_argnums=0)
def _jitted(part: Callable[..., Result], parts: Likelihood, *vectors: Vector) -> Result:
    return part(parts, *vectors)


@functools.partial(jax.jit, static_argnums=0)
def _safely(part: Callable[..., Result], parts: Likelihood, *vectors: Vector) -> Result:
    return one_at_a_time(part)(parts, *vectors)


def _loglik(parts: Likelihood, theta: Vector) -> Scalar:
    return parts._model.loglik(theta, parts._data)


def _terms(parts: Likelihood, theta: Vector) -> Vector:
    if WEIGHTS in parts._data:
        raise HolaError("With weights= a row is several units. For their terms, repeat the rows.")
    return jnp.atleast_1d(parts._model.terms(theta, parts._data))[: parts._units].ravel()


def _scores(parts: Likelihood, theta: Vector) -> Matrix:
    return jax.jacfwd(_terms, 1)(parts, theta)


def _score(parts: Likelihood, theta: Vector) -> Vector:
    return jax.grad(_loglik, 1)(parts, theta)


def _observed_information(parts: Likelihood, theta: Vector) -> Matrix:
    return -jax.jacfwd(_score, 1)(parts, theta)


def _expected_loglik(parts: Likelihood, a: Vector, b: Vector) -> Scalar:
    return parts._expected(a)(a, b)


def _expected_information(parts: Likelihood, theta: Vector) -> Matrix:
    if isinstance(parts._source, Blocks) and (parts._simulated or parts._model.summed):
        return parts._cross(theta, theta).i
    return forms.expected_information(parts._expected(theta), theta)


def _skovgaard(parts: Likelihood, a: Vector, b: Vector) -> tuple[Matrix, Vector]:
    return parts._cross(a, b)[:2]


def _cumulants(parts: Likelihood, theta: Vector) -> Cumulants:
    """κ = ∂b³K and Q = ∂b∂b∂a K. Bartlett's third identity then gives P."""
    curvature = jax.jacfwd(jax.grad(parts._expected(theta), 1), 1)
    Q, kappa = jax.jacfwd(curvature, (0, 1))(theta, theta)
    return Cumulants(kappa, -kappa - Q - Q.transpose(0, 2, 1) - Q.transpose(2, 0, 1), Q)


def _cross_by_groups(parts: Likelihood, a: Vector, b: Vector) -> Cross:
    model, data, rounds = parts._model, parts._data, parts._source[0]
    if model.summed:
        whole = closed_cross(model, data, a, b)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (BINS, *x.shape)), whole)

    def block(number: Scalar) -> Cross:
        drawn = drawn_block(data, a, parts._stream, number, likelihood=model, size=parts._block)
        return sampled_cross(model, data, drawn, a, b)

    def one_more(k: Scalar, total: Cross) -> Cross:
        found = lax.map(block, BINS * k + np.arange(BINS))
        return jax.tree.map(lambda total, x: total + x / rounds, total, found)

    matrices = np.zeros((BINS, len(a), len(a)))
    return lax.fori_loop(0, rounds, one_more, Cross(matrices, matrices[:, 0], matrices))
