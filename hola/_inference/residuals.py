"""Quantile residuals (Dunn and Smyth, 1996): the normal score of the chance below each y."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.effort import Effort
from hola._base.errors import HolaError
from hola._base.settings import own_settings
from hola._base.special import normal_quantile
from hola._base.streams import Purpose, streams
from hola._base.types import Array
from hola._core.estimate import Estimate
from hola._declaration.source import hidden
from hola._families import counts
from hola._families.base import Continuous
from hola._families.censored import Censored
from hola._families.multivariate import MultivariateNormal
from hola._families.real_line import Normal
from hola._families.series import AR1
from hola._families.zero_inflated import ZeroInflated
from hola._inference.identities import simulate
from hola._inference.latent import posterior
from hola._inference.prediction import average, distribution_of

_DRAWS, _AT_ONCE = 2000, 100  # data sets, where the chances have no formula
_SIMULATED = (
    f"Each residual ranks its observation among {_DRAWS:,} simulated ones, so none is beyond "
    "about 3.5. Observations that share an effect have correlated residuals."
)
_GIVEN = (
    "These are given the fitted effects. The effects are fitted to the same rows, so the residuals "
    "are somewhat smaller than standard normal."
)


class Chances(NamedTuple):
    """That a new value is below each observation, is recorded as the same, or is above it."""

    below: Array
    same: Array
    above: Array


def quantile_residuals(estimate: Estimate, seed: int, effects: bool) -> tuple[Array, Array, str]:
    """The residuals, the fitted means, and a note. With `effects`, they are given those."""
    problem, theta = estimate.problem, estimate.optimum.theta[0]
    if (law := problem.likelihood.law) is None:
        raise HolaError("Residuals need a model that is given by distribution=.")
    if not estimate.usable[0]:
        raise HolaError("There are no residuals: the fit failed.")
    with own_settings():
        data = {name: jnp.asarray(x[0]) for name, x in problem.data.items()}
        own = {name: x for name, x in data.items() if not hidden(name)}
        modes = posterior(problem, theta[None]).modes if effects else {}
        modes = {name: x[0] for name, x in modes.items()}
        p = lambda theta, modes: problem.layout.unpack(theta, data, modes)
        mean = jax.jit(lambda theta, modes, d: average(problem.model, p(theta, modes), d))
        fitted, y = np.asarray(mean(theta, modes, own)), np.asarray(data["y"])
        if effects:
            exact = _chances(distribution_of(problem.model, p(theta, modes), own), y)
        else:
            exact = None if problem.likelihood.effects else _chances(law.family(data, theta), y)
    if effects and exact is None:
        raise HolaError("Residuals given the effects need one of hola's own families.")
    below, same, above = map(np.asarray, exact or _by_simulation(estimate, y, seed))
    share = np.random.default_rng(seed).uniform(size=y.shape)
    below, above = below + share * same, above + (1 - share) * same
    scores = np.where(below < above, 1, -1) * normal_quantile(np.minimum(below, above))
    for padding in (np.asarray(data[name]) == 0 for name in ("present", "folded") if name in data):
        scores = np.where(padding, np.nan, scores) if padding.shape == y.shape else scores
    real = np.s_[: problem.units] if problem.units else ...
    return scores[real], fitted[real], _GIVEN * effects if exact else _SIMULATED


def _chances(family: object, y: Array) -> Chances | None:
    if isinstance(family, Continuous):
        below, above = np.exp(jax.jit(family.log_tails)(y))
        return Chances(below, 0 * below, above)
    if type(family) is MultivariateNormal or type(family) is AR1:  # each given those before it
        return _chances(Normal(0.0, var=1.0), jax.jit(family.pivot)(y))
    if type(family) is Censored:
        return _censored(family, y)
    if type(family) is ZeroInflated:
        return _zero_inflated(family, y)
    if type(family) is counts.Categorical:
        codes, probs = np.arange(family.probs.shape[-1]) - y[..., None], np.asarray(family.probs)
        return Chances(*(np.sum(probs * (np.sign(codes) == k), axis=-1) for k in (-1, 0, 1)))
    return _counted(family, y)


def _counted(family: object, y: Array) -> Chances | None:
    from scipy import stats

    if type(family) is counts.Poisson:
        law = stats.poisson(family.rate)
    elif type(family) is counts.Binomial:
        law = stats.binom(family.n, family.probs)
    elif type(family) is counts.BetaBinomial:
        law = stats.betabinom(family.n, family.a, family.b)
    elif type(family) is counts.NegativeBinomial:
        size = 1 / np.maximum(family.dispersion, 1e-8)  # which is Poisson's, to that many digits
        law = stats.nbinom(size, size / (size + np.asarray(family.mean)))
    else:
        return None
    return Chances(law.cdf(y - 1), law.pmf(y), law.sf(y))


def _censored(family: Censored, y: Array) -> Chances:
    """Each value stands for a range, which is one point unless it was censored."""
    tails = lambda at: np.exp(jax.jit(family.family.log_tails)(at))
    past, between = family._past(y), family._between(y)
    left, right = (np.where(between, x, y) for x in family.within or (y, y))
    left = np.where(past[1], family.limits[1], left) if 1 in past else left
    right = np.where(past[0], family.limits[0], right) if 0 in past else right
    below = np.where(past.get(0, False), 0.0, tails(left)[0])
    above = np.where(past.get(1, False), 0.0, tails(right)[1])
    exact = (left == right) & (sum(past.values()) == 0)
    return Chances(below, np.where(exact, 0.0, 1 - below - above), above)


def _zero_inflated(family: ZeroInflated, y: Array) -> Chances | None:
    if (own := _chances(family.family, y)) is None:
        return None
    extra, at_an_end = np.asarray(family.extra.probs), np.isnan(own.below)  # a density's, at 0
    own = Chances(*(np.where(at_an_end, k, x) for k, x in zip((0, 0, 1), own, strict=True)))
    return Chances(*((1 - extra) * x + extra * (np.sign(-y) == k) for k, x in enumerate(own, -1)))


def _by_simulation(estimate: Estimate, y: Array, seed: int) -> Chances:
    problem, totals = estimate.problem, np.zeros((3, *y.shape))
    problem.require_expectation("A residual")
    for block in np.arange(_DRAWS).reshape(-1, _AT_ONCE):
        keys = streams(seed, Purpose.SIMULATION, block)
        drawn = problem.run(simulate, estimate.optimum.theta, keys, effort=Effort.SOME)["y"]
        totals += [np.sum(np.sign(drawn - y) == k, axis=0) for k in (-1, 0, 1)]
    totals[1] += 1  # the observation itself
    return Chances(*totals / (_DRAWS + 1))
