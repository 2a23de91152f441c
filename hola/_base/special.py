"""Functions of NumPy and JAX arrays alike. SciPy's are imported only when needed."""

import jax

from hola._base.types import Array


def magnitude(x: Array) -> Array:
    return x.__abs__()  # as `abs`, whose type is lost for a union


def normal_below(z: Array) -> Array:
    if isinstance(z, jax.Array):
        return jax.scipy.special.ndtr(z)
    from scipy.special import ndtr

    return ndtr(z)


def normal_quantile(p: Array) -> Array:
    if isinstance(p, jax.Array):
        return jax.scipy.special.ndtri(p)
    from scipy.special import ndtri

    return ndtri(p)


def chi2_above(w: Array, df: int) -> Array:
    if isinstance(w, jax.Array):
        return jax.scipy.special.gammaincc(df / 2, w / 2)
    from scipy.special import chdtrc

    return chdtrc(df, w)
