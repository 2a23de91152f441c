"""Poisson regression with a random intercept: y_ij ~ Poisson(n_ij exp(x_ij·beta + u_i)).

The entries are as in `logistic_mixed`, and n is the exposure.
"""

import jax.numpy as jnp

import hola
from hola.models.logistic_mixed import with_random_intercept

model = with_random_intercept(lambda n, predictor: hola.Poisson(log_rate=jnp.log(n) + predictor))
