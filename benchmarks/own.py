"""r*, written by a user from the open parts, beside the built-in statistic that it copies."""

import functools

import jax.numpy as jnp

import hola
from benchmarks import rival
from benchmarks.rows import Peers, Rows, times
from benchmarks.timing import in_turns, timed
from benchmarks.workloads import META
from hola import Array


def skovgaard(likelihood: hola.Likelihood, hat: Array, tilde: Array, index: int) -> Array:
    drop = likelihood.loglik(hat) - likelihood.loglik(tilde)
    r = jnp.sign(hat[index] - tilde[index]) * jnp.sqrt(2 * drop)
    (S, q), det = likelihood.skovgaard(hat, tilde), jnp.linalg.det
    nuisance = jnp.delete(jnp.delete(likelihood.observed_information(tilde), index, 0), index, 1)
    u = jnp.linalg.solve(S, q)[index] * det(S) / det(likelihood.expected_information(hat))
    return (
        r + jnp.log(u * jnp.sqrt(det(likelihood.observed_information(hat)) / det(nuisance)) / r) / r
    )


def own_statistics(r: Peers) -> Rows:
    many = rival.trials(20_000, 1.08)
    one = {name: x[0] for name, x in many.items()}
    works = {
        "a fit and a test of each of 20,000 data sets": lambda how: META.fit_many(
            many, ["y", "v"]
        ).test("beta", 0.5, how),
        "one fit and its test": lambda how: META.fit(one).test("beta", 0.5, how),
        "one fit and its interval": lambda how: META.fit(one).confint("beta", method=how),
    }
    for what, work in works.items():
        ours, built_in = in_turns(
            *(timed(functools.partial(work, x)) for x in (skovgaard, "rstar"))
        )
        yield times(f"r* of one's own: {what}", ours, "the built-in", built_in)
