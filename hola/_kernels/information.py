"""The log-likelihood and both informations at a given point."""

from hola._declaration.likelihood import Likelihood
from hola._expectation import expected_information, resamples
from hola._kernels.newton import derivatives
from hola._types import Array, Arrays


def observed(likelihood: Likelihood, data: Arrays, theta: Array) -> tuple[Array, Array, Array]:
    """The log-likelihood, the score and the observed information."""
    return derivatives(lambda x: likelihood.loglik(x, data))(theta)


def expected(
    likelihood: Likelihood, data: Arrays, theta: Array, stream: Array, rounds: Array, *, draws: int
) -> Array:
    """The expected information, stacked as by `resamples`."""
    return resamples(
        likelihood, data, theta, stream, draws, rounds, lambda k: expected_information(k, theta)
    )
