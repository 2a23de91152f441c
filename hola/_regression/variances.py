"""The random terms' standard deviations and correlations, and that of the residuals."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np

from hola._api.band import BY_POINT, Band
from hola._base.errors import HolaError
from hola._base.status import UNSOUND, Status
from hola._base.types import Array, Arrays, How
from hola._regression.building import variance_names
from hola._regression.labelled import Variances
from hola._regression.linear import Fitted


def variances(fitted: Fitted, level: float, method: How) -> Variances:
    fit, pvalues = fitted.fit, dict[str, float]()
    layout, rows = fit._estimate.problem.layout, dict[str, tuple[Band, Array]]()

    def deviation(name: str) -> tuple[Band, Array]:
        band = Band.of(fit.confint(name, level, method)).through(np.sqrt, "estimate")
        error = fit._errors[0, layout.names.index(name)]
        return band, error / np.where(band.estimate > 0, 2 * band.estimate, np.nan)

    for block, name in zip(
        fitted.frame.blocks.values(), variance_names(fitted.frame).values(), strict=True
    ):
        effects, parameter = block.effects, layout.parameters[name]
        for k, effect in enumerate(effects):
            label = block.group if effects == ["Intercept"] else f"{effect} | {block.group}"
            band, error = deviation(parameter.label((k, k)))
            test = fit.test(parameter.label((k, k)), 0.0, method, "greater")
            pvalues[f"sd({label})"] = float(test.pvalue)
            flags = band.lower_status | int(test.status) & UNSOUND
            rows[f"sd({label})"] = Band.like(band, {"lower_status": flags}), error
        if (rho := f"rho({block.group})") in layout.names:
            rows[rho] = (
                Band.of(fit.confint(rho, level, method)),
                fit._errors[0, [layout.names.index(rho)]],
            )
        for a, b in itertools.combinations(range(len(effects)), 2):
            label = f"cor({effects[a]}, {effects[b]} | {block.group})"
            if fit.params[name][a, a] * fit.params[name][b, b] > 0:
                function = functools.partial(_correlation, name, a, b)
                band = Band.of(fit.confint(function, level, method))
                within = band.through(lambda x: np.clip(x, -1, 1), "estimate")
                rows[label] = within, np.ravel(fit.se_of(function))
            else:
                some = next(iter(rows.values()))[0]
                rows[label] = _undefined(some), np.full(1, np.nan)
    if "var" in layout.parameters:
        rows["sd(residual)"] = deviation("var")
    if not rows:
        raise HolaError("This model has no random term, and no variance of its residuals.")
    bands, errors = zip(*rows.values(), strict=True)
    fields = {name: np.concatenate([getattr(x, name) for x in bands]) for name in BY_POINT}
    fields |= {
        "se": np.concatenate(errors),
        "pvalue": np.array([pvalues.get(x, np.nan) for x in rows]),
    }
    return Variances.like(bands[0], fields | {"labels": tuple(rows), "factor": ""})


def _correlation(name: str, a: int, b: int, p: Arrays) -> Array:
    return p[name][a, b] / jnp.sqrt(p[name][a, a] * p[name][b, b])


def _undefined(like: Band) -> Band:
    """With a variance of 0 there is no correlation."""
    none = Band.like(like, {name: getattr(like, name)[:0] for name in BY_POINT})
    return none.spread(np.zeros(1, bool), Status.NOT_ESTIMABLE)
