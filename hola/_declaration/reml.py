"""Restricted maximum likelihood (Patterson and Thompson, 1971), as a penalty on any normal model.

The restricted log-likelihood is l − ½ log |i_ββ|, where β are the parameters of the mean alone.
"""

from collections.abc import Callable

import jax

from hola._base.errors import HolaError
from hola._base.types import Array, Arrays
from hola._declaration.information import Information
from hola._families.multivariate import LowRankNormal, MultivariateNormal
from hola._families.real_line import Normal
from hola._families.series import AR1
from hola._internals.programs import depends_on_input

REML = "reml"


def penalty(
    normals: Callable[[Arrays], list[object]], p: Arrays, information: Information
) -> Array:
    """`normals(p)` are the distributions of the response and of any latent effects."""
    if not all(
        isinstance(x, Normal | MultivariateNormal | LowRankNormal | AR1) for x in normals(p)
    ):
        raise not_normal()

    def in_the_covariance(name: str) -> bool:
        def all_but_the_means(value: Array) -> list[Array]:
            return jax.tree.leaves([vars(x) | {"mean": None} for x in normals({**p, name: value})])

        return depends_on_input(all_but_the_means, p[name])

    names = [name for name in p if not in_the_covariance(name)]
    if not names:
        raise HolaError('estimator="reml" needs a parameter that enters the mean alone.')
    return -information.logdet(*names) / 2


def not_normal() -> HolaError:
    return HolaError(
        'estimator="reml" is for a model whose distribution= is normal, with a mean that is linear '
        'in any latent effects. For other models, estimator="mean" reduces the same bias.'
    )
