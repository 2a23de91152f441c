"""What `latent=` declares: named arrays of normal effects."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from hola._base.errors import HolaError
from hola._base.types import Array
from hola._families.multivariate import MultivariateNormal
from hola._families.real_line import Normal
from hola._families.series import AR1
from hola._latent.kalman import Series

EFFECT = "__effect__"  # before a name, it makes the data entry that holds an effect less its mean
DRAWN_WITH = "__drawn with__"  # and this, the one that holds its value behind a simulated data set
Prior = Normal | MultivariateNormal | AR1
Blocks: TypeAlias = Mapping[str, Array | Series]  # each effect's covariance


class Effect(NamedTuple):
    """An array whose entries are independent, or correlated along its last axis."""

    name: str
    shape: tuple[int, ...]
    correlated: bool
    serial: bool = False  # or else an AR(1) series along that axis

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def block(self) -> int:
        """How many entries in a row are correlated."""
        return self.shape[-1] if self.correlated else 1


def checked(priors: object, parameters: Mapping[str, object]) -> Mapping[str, Prior]:
    if not isinstance(priors, Mapping) or not priors:
        raise HolaError('latent must return a dict such as {"u": hola.Normal(zeros, var=p["v"])}.')
    for name, prior in priors.items():
        if not isinstance(name, str) or name in parameters:
            raise HolaError(f"The latent effect {name!r} needs a text name that no parameter has.")
        if not isinstance(prior, Prior):
            raise HolaError(
                f"The latent effect {name!r} must be a hola.Normal or a hola.MultivariateNormal, "
                f"not {type(prior).__name__}; or a hola.AR1. For another distribution, transform a "
                "normal effect."
            )
    return priors


def described(priors: Mapping[str, Prior]) -> tuple[Effect, ...]:
    return tuple(
        Effect(name, prior.shape, isinstance(prior, MultivariateNormal), isinstance(prior, AR1))
        for name, prior in priors.items()
    )


def covariance_blocks(prior: Prior) -> Array | Series:
    """Blocks × b × b, in the order of the effect's entries. For independent ones, b is 1."""
    if isinstance(prior, AR1):
        if not prior.shape or prior.var.shape[-1:] not in ((), (1,)):
            raise HolaError("A latent AR1 needs a mean for each time, and one var for each series.")
        both = jnp.broadcast_to(prior.var, prior.shape), prior.links(prior.shape)
        return Series(*(x.reshape(-1, prior.shape[-1]).T[..., None] for x in both))
    if isinstance(prior, Normal):
        return jnp.broadcast_to(prior.var, prior.shape).reshape(-1, 1, 1)
    size = prior.shape[-1]
    return jnp.broadcast_to(prior.cov, (*prior.shape, size)).reshape(-1, size, size)


def gathered(blocks: Array, levels: int) -> Array:
    """The same covariance as `levels` larger blocks, each with its share along its diagonal."""
    each, size = len(blocks) // levels, blocks.shape[-1]
    spread = blocks.reshape(levels, each, size, 1, size) * np.eye(each)[:, None, :, None]
    return spread.reshape(levels, each * size, each * size)


def side_by_side(stacks: list[Array]) -> Array:
    """A stack of block-diagonal matrices, from a stack for each block."""
    ends = np.cumsum([stack.shape[-1] for stack in stacks])
    rows = [
        jnp.pad(stack, [(0, 0), (0, 0), (end - stack.shape[-1], ends[-1] - end)])
        for stack, end in zip(stacks, ends, strict=True)
    ]
    return jnp.concatenate(rows, axis=1)
