"""Three-level meta-regression: y_ij ~ x_ij·beta + u_i + w_ij + e_ij, for effect j of cluster i.

u has the variance `between`, w has `within`, and e has the known v. If the data give `rho`, that is
the correlation of the e in one cluster. `hola.blocks` makes the entries from long data.
"""

import jax.numpy as jnp
import numpy as np

import hola
from hola import Array, Arrays
from hola.models.meta_analysis import mean_penalty


def distribution(p: Arrays, d: Arrays) -> hola.LowRankNormal:
    mean = d["X"] @ p["beta"]
    if "rho" not in d:
        return hola.LowRankNormal(mean, var=d["v"] + p["within"], cov=p["between"], **layout(d))
    return hola.LowRankNormal(
        mean,
        var=(1 - d["rho"]) * d["v"] + p["within"],
        cov=jnp.stack([p["between"], d["rho"]]) * np.eye(2),
        loadings=jnp.stack([present(d), jnp.sqrt(d["v"])], axis=-1),
        **layout(d),
    )


def layout(d: Arrays) -> Arrays:
    return {name: d[name] for name in ("present", "folded") if name in d}


def present(d: Arrays) -> Array:
    return jnp.sign(d["folded"]) if "folded" in d else d["present"]


def spread(d: Arrays) -> Array:
    """The variance of the effects that are present, or 1 if they have none."""
    shares = present(d) / present(d).sum()
    variance = jnp.sum(shares * (d["y"] - jnp.sum(shares * d["y"])) ** 2)
    return jnp.where(variance > 0, variance, 1.0)


def start(d: Arrays) -> Arrays:
    between, within = spread(d) * np.array([[0.4, 0.8, 0.0, 0.0], [0.4, 0.0, 0.8, 0.0]])
    return {"beta": np.zeros(()), "between": between, "within": within}


model = hola.Model(
    params={
        "beta": hola.real(lambda d: d["X"].shape[-1]),
        "between": hola.nonnegative(),
        "within": hola.nonnegative(),
    },
    distribution=distribution,
    start=start,
    penalties={"mean": mean_penalty},
)
