"""The families that a regression can have, each as one of hola's distributions."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

import hola
from hola._base.errors import check_choice
from hola._base.types import Array, Arrays, Numbers
from hola._declaration.parameters import Range
from hola._families.base import Family
from hola._regression.links import LINKS, logits


class Given(NamedTuple):
    """What a family's distribution is made from."""

    link: str
    eta: Array  # the linear predictor
    spread: Array  # the family's second parameter, if it has one
    p: Arrays
    d: Arrays

    @property
    def mean(self) -> Array:
        return LINKS[self.link].inverse(self.eta)

    def shapes(self) -> tuple[Array, Array]:
        """Of the beta distribution with this mean, and with `spread` as its precision."""
        z = logits(self.link, self.eta)
        return self.spread * jax.nn.sigmoid(z), self.spread * jax.nn.sigmoid(-z)


class Kind(NamedTuple):
    title: str
    response: str  # how it is read: see response.py
    links: tuple[str, ...]  # the default first
    make: Callable[[Given], Family]
    spread: str | None = None  # the name of the parameter that dispersion= can model
    start: Callable[[Array, Array], Numbers] = lambda y, mean: 1.0  # of that parameter
    others: Mapping[str, tuple[Range, float]] = {}  # further parameters, with their starts
    centre: str = "mean"  # what the link applies to

    @property
    def continuous(self) -> bool:
        return self.response in ("real", "positive", "excess", "share")


def _binomial(at: Given) -> hola.Binomial:
    if at.link == "log":  # which can reach a probability of 1
        return hola.Binomial(at.d["n"], probs=at.mean)
    return hola.Binomial(at.d["n"], logits=logits(at.link, at.eta))


def _poisson(at: Given) -> hola.Poisson:
    return hola.Poisson(log_rate=at.eta) if at.link == "log" else hola.Poisson(at.mean)


def _negative_binomial(at: Given) -> hola.NegativeBinomial:
    """With no formula for it, 1 / size is the parameter: Poisson counts put that at 0."""
    if "dispersion" in at.p:
        return hola.NegativeBinomial(at.mean, dispersion=at.p["dispersion"])
    return hola.NegativeBinomial(at.mean, size=at.spread)


def _ordinal(at: Given) -> hola.Categorical:
    below = LINKS[at.link].inverse(at.p["cuts"] - at.eta[:, None])
    return hola.Categorical(jnp.diff(below, prepend=0.0, append=1.0))


def _squares(y: Array, mean: Array) -> Array:
    return jnp.mean((y - mean) ** 2)


def _log_squares(y: Array, mean: Array) -> Array:
    return _squares(jnp.log(y), jnp.log(mean))


_REAL, _CHANCE = ("identity", "log", "inverse"), ("logit", "probit", "cloglog")
_COUNT = "log", "identity", "sqrt"
KINDS = {
    "normal": Kind(
        "Normal",
        "real",
        _REAL,
        lambda at: hola.Normal(at.mean, var=at.spread / at.d.get("precision", 1.0)),
        "var",
        _squares,
    ),
    "t": Kind(
        "Student's t",
        "real",
        _REAL,
        lambda at: hola.StudentT(at.p["df"], at.mean, at.spread),
        "scale",
        lambda y, mean: jnp.mean(jnp.abs(y - mean)),
        {"df": (hola.positive(), 30.0)},
    ),
    "binomial": Kind(
        "Binomial",
        "successes",
        (*_CHANCE, "log"),
        _binomial,
    ),
    "poisson": Kind("Poisson", "count", _COUNT, _poisson),
    "negative_binomial": Kind("Negative binomial", "count", _COUNT, _negative_binomial, "size"),
    "beta_binomial": Kind(
        "Beta-binomial",
        "successes",
        _CHANCE,
        lambda at: hola.BetaBinomial(at.d["n"], *at.shapes()),
        "precision",
        lambda y, mean: 5.0,
    ),
    "gamma": Kind(
        "Gamma",
        "positive",
        ("inverse", "log", "identity"),
        lambda at: hola.Gamma(at.spread, at.spread / at.mean),
        "shape",
        lambda y, mean: 1 / _squares(y / mean, jnp.ones(())),
    ),
    "beta": Kind(
        "Beta",
        "share",
        _CHANCE,
        lambda at: hola.Beta(*at.shapes()),
        "precision",
        lambda y, mean: jnp.mean(mean * (1 - mean)) / _squares(y, mean),
    ),
    "lognormal": Kind(
        "Log-normal",
        "positive",
        ("log",),
        lambda at: hola.LogNormal(at.eta, var=at.spread),
        "var",
        _log_squares,
        centre="median",
    ),
    "weibull": Kind(
        "Weibull",
        "positive",
        ("log",),
        lambda at: hola.Weibull(at.spread, at.mean),
        "shape",
        lambda y, mean: _log_squares(y, mean) ** -0.5,
        centre="scale",
    ),
    "generalised_pareto": Kind(
        "Generalised Pareto",
        "excess",
        ("log",),
        lambda at: hola.GeneralisedPareto(at.mean, at.p["shape"]),
        others={"shape": (hola.real(), 0.2)},
        centre="scale",
    ),
    "ordinal": Kind("Ordinal", "ordered", _CHANCE, _ordinal, centre="latent mean"),
}
_OTHER_NAMES = {
    "gaussian": "normal",
    "student": "t",
    "studentt": "t",
    "nbinom2": "negative_binomial",
    "generalizedpareto": "generalised_pareto",
}


def family_named(name: str) -> str:
    """Its key in `KINDS`, however it was spelt."""
    plain = lambda text: "".join(filter(str.isalnum, str(text).lower()))
    found = ({plain(key): key for key in KINDS} | _OTHER_NAMES).get(plain(name), name)
    check_choice("family", found, KINDS)
    return found
