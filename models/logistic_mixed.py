"""Logistic regression with a random intercept: y_ij ~ Binomial(n_ij, logit⁻¹(x_ij·beta + u_i)).

u_i ~ N(0, tau2). Each entry has a row for each group, as from `hola.blocks`: its padding has n = 0,
and so adds nothing. `offset` is optional.
"""

from collections.abc import Callable

import jax
import numpy as np

import hola
from hola import Array, Arrays

Response = Callable[[Array, Array], hola.Binomial | hola.Poisson]  # of n and the linear predictor


def with_random_intercept(response: Response) -> hola.Model:
    def predictor(p: Arrays, d: Arrays) -> Array:
        return d["X"] @ p["beta"] + d.get("offset", 0.0)

    def loglik(p: Arrays, d: Arrays) -> Array:
        def group(y: Array, n: Array, fixed: Array) -> Array:
            return hola.integrate(lambda u: response(n, fixed + u).log_prob(y), var=p["tau2"])

        return jax.vmap(group)(d["y"], d["n"], predictor(p, d))

    def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
        first, second = jax.random.split(key)
        effects = hola.Normal(0.0, var=p["tau2"]).sample(first, (len(d["y"]), 1))
        return {"y": response(d["n"], predictor(p, d) + effects).sample(second)}

    return hola.Model(
        params={"beta": hola.real(lambda d: d["X"].shape[-1]), "tau2": hola.nonnegative()},
        loglik=loglik,
        simulate=simulate,
        start=lambda d: {"beta": 0.0, "tau2": np.array([1.0, 0.0])},
    )


model = with_random_intercept(lambda n, predictor: hola.Binomial(n, logits=predictor))
