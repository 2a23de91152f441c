"""Logistic regression with a random intercept: y_ij ~ Binomial(n_ij, logit⁻¹(x_ij·beta + u_i)).

u_i ~ N(0, tau2). Each entry has a row for each group, as from `hola.blocks`: its padding has n = 0,
and so adds nothing. `offset` is optional.
"""

from collections.abc import Callable

import numpy as np

import hola
from hola import Array, Arrays

Response = Callable[[Array, Array], hola.Binomial | hola.Poisson]  # of n and the linear predictor


def with_random_intercept(response: Response) -> hola.Model:
    def distribution(p: Arrays, d: Arrays) -> hola.Binomial | hola.Poisson:
        return response(d["n"], d["X"] @ p["beta"] + d.get("offset", 0.0) + p["u"])

    return hola.Model(
        params={"beta": hola.real(lambda d: d["X"].shape[-1]), "tau2": hola.nonnegative()},
        latent=lambda p, d: {"u": hola.Normal(np.zeros((len(d["y"]), 1)), var=p["tau2"])},
        distribution=distribution,
        start=lambda d: {"beta": 0.0, "tau2": np.array([1.0, 0.0])},
    )


model = with_random_intercept(lambda n, predictor: hola.Binomial(n, logits=predictor))
