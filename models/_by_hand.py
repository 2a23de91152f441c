"""The `loglik` and `simulate` of a model whose rows each have latent effects of their own.

hola needs neither, since it integrates for itself. The bundled models offer them for programs that
build on the marginal likelihood. They go through `hola.integrate`.
"""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp

import hola
from hola import Array, Arrays

Priors = dict[str, hola.Normal | hola.MultivariateNormal]


def with_marginals(model: hola.Model) -> hola.Model:
    priors = cast(Callable[[Arrays, Arrays], Priors], model.latent)
    response = cast(Callable[[Arrays, Arrays], hola.Normal], model.distribution)

    def of_one_row(p: Arrays, row: Arrays) -> Array:
        ((name, prior),) = priors(p, row).items()

        def given(u: Array) -> Array:
            both = {**p, name: jnp.broadcast_to(prior.mean + u, prior.shape)}
            own = model.loglik or (lambda p, d: response(p, d).log_prob(d["y"]))
            return jnp.asarray(own(both, row))

        if isinstance(prior, hola.Normal):
            return hola.integrate(given, var=prior.var)
        return hola.integrate(given, cov=prior.cov)

    def loglik(p: Arrays, d: Arrays) -> Array:
        rows = {name: x[:, None] for name, x in d.items() if x.shape[:1] == d["y"].shape[:1]}
        return jax.vmap(lambda row: of_one_row(p, row))(rows)

    def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
        (first, second), ((name, prior),) = jax.random.split(key), priors(p, d).items()
        if isinstance(prior, hola.Normal):
            both = {**p, name: prior.sample(first)}
        else:  # its covariance may be singular
            pair = hola.LowRankNormal(prior.mean, var=0.0, cov=prior.cov, loadings=jnp.eye(2))
            both = {**p, name: pair.sample(first)}
        if model.simulate:
            return model.simulate(second, both, d)
        return {"y": response(both, d).sample(second, d["y"].shape)}

    # hola itself goes on using what the model declared, and looks for it here.
    vars(loglik)["given_effects"], vars(simulate)["given_effects"] = model.loglik, model.simulate
    return dataclasses.replace(model, loglik=loglik, simulate=simulate)
