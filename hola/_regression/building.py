"""An ordinary `Model` for a frame. It has no likelihood of its own, only hola's families."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

import hola
from hola._base.linalg import solve_definite
from hola._base.types import Array, Arrays, Numbers
from hola._declaration.parameters import Range
from hola._declaration.specification import Specification
from hola._execution.bundled import vouch_for
from hola._families.base import Family
from hola._regression.exact import NormalLinear
from hola._regression.families import KINDS, Given, Kind
from hola._regression.frame import Frame, codes_entry
from hola._regression.groups import Block
from hola._regression.links import LINKS
from hola._regression.response import ABOVE, BELOW, BETWEEN
from hola._regression.timeline import Timeline, between

_CANONICAL = ("binomial", "logit"), ("poisson", "log")  # where Jeffreys's penalty is Firth's
_LINEAR = ("normal", "identity"), ("lognormal", "log")  # where least squares is exact
_FEW_ZEROS, _MANY_ZEROS = -2.5, 0.0  # logits, to start from
_SOME_MEMORY = 0.5  # and a correlation
_HEAVY, _REWEIGHTINGS = 1.5, 4  # degrees of freedom, to start from; and steps towards that start
_EXTREME = 1.2  # times the mean leverage
_LEAST_SHARE = 1e-4  # of the variance about the fixed terms, for the residuals beside a series


class _Random(NamedTuple):
    """A block without its data."""

    effect: str
    parameter: str  # its variance, or its covariance matrix
    codes: str  # the entry
    levels: int
    size: int
    timeline: Timeline | None

    @classmethod
    def of(cls, name: str, block: Block) -> "_Random":
        size, group = len(block.effects), block.group
        alone = group if block.effects == ["Intercept"] else f"{block.effects[0]} | {group}"
        parameter = f"cov({name})" if size > 1 else f"var({alone})"
        return cls(name, parameter, codes_entry(block), len(block.levels), size, block.timeline)

    @property
    def rho(self) -> str:
        return f"rho({self.effect})"

    def prior(self, p: Arrays) -> hola.Normal | hola.MultivariateNormal | hola.AR1:
        if line := self.timeline:
            times = None if np.all(np.diff(line.times) == 1) else line.times
            zero, var, rho = jnp.zeros(line.times.shape), p[self.parameter], p[self.rho]
            return hola.AR1(zero, var=var, rho=rho, times=times, restarts=line.restarts)
        if self.size == 1:
            return hola.Normal(jnp.zeros(self.levels), var=p[self.parameter])
        return hola.MultivariateNormal(jnp.zeros((self.levels, self.size)), p[self.parameter])

    def share(self, p: Arrays, d: Arrays) -> Array:
        """Of the linear predictor."""
        levels = p[self.effect].ravel() if self.timeline else p[self.effect]
        if (near := d.get(f"neighbours({self.effect})")) is not None:  # of new rows
            return jnp.sum(between(p[self.rho], near)[0] * levels[near[:, :2].astype(int)], axis=1)
        own, Z = levels[d[self.codes].astype(int)], d.get(f"Z({self.effect})")
        return own if Z is None else jnp.sum(Z * own.reshape(Z.shape), axis=1)

    def start(self, d: Arrays, variance: Array) -> Array:
        """With which each effect adds that much variance to the linear predictor."""
        each = variance / jnp.mean(d.get(f"Z({self.effect})", np.ones((1, 1))) ** 2, axis=0)
        return each[0] if self.size == 1 else jnp.diag(each)


@dataclasses.dataclass(frozen=True)
class _Form:
    """What the model's functions need to know. The data say the rest, by the entries they have."""

    kind: Kind
    link: str
    random: list[_Random]
    categories: int
    censoring: frozenset[int]

    def latent(self, p: Arrays, d: Arrays) -> dict[str, object]:
        return {term.effect: term.prior(p) for term in self.random}

    def predictor(self, p: Arrays, d: Arrays) -> Array:
        eta = d["X"] @ p["beta"] if "X" in d else jnp.zeros(len(d["y"]))
        shares = (term.share(p, d) for term in self.random if term.effect in p)
        return eta + (d.get("offset", 0.0) + sum(shares))

    def distribution(self, p: Arrays, d: Arrays) -> Family:
        eta = self.predictor(p, d)
        spread = p.get(str(self.kind.spread), np.ones(()))
        if "X(dispersion)" in d:
            spread = jnp.exp(d["X(dispersion)"] @ p[f"log_{self.kind.spread}"])
        family = self.kind.make(Given(self.link, eta, spread, p, d))
        if "X(zero)" in d:
            return hola.ZeroInflated(family, logits=d["X(zero)"] @ p["zero"])
        return self._censored(family, d) if self.censoring else family

    def _censored(self, family: Family, d: Arrays) -> hola.Censored:
        """A row that was seen exactly may have a limit too, for new data: see follow_up.py."""
        own, is_imputed = d["limit(y)"], d["limit(y)"] != d["right"]
        limit = lambda code, none: jnp.where((d["censoring"] == code) | is_imputed, own, none)
        return hola.Censored(
            family,  # type: ignore[arg-type]
            lower=limit(BELOW, -np.inf) if BELOW in self.censoring else None,
            upper=limit(ABOVE, np.inf) if ABOVE in self.censoring else None,
            within=(d["left"], d["right"]) if BETWEEN in self.censoring else None,
        )

    def starts(self, d: Arrays) -> list[dict[str, Numbers]]:
        """By least squares on the link's scale; and others, where one start may not be enough."""
        if self.categories:
            below = jnp.mean(1.0 * (d["y"][:, None] <= np.arange(self.categories - 1)), axis=0)
            plain = {"cuts": LINKS[self.link].of(below)} | ({"beta": 0.0} if "X" in d else {})
            return [plain | self._variances(d, jnp.ones(()))]
        y, link = self._inside(d), LINKS[self.link]
        found = [self._near(d, y, link.of(y))]
        usual = self.link == "identity" and self.kind.response == "real"
        if not (link.safe or usual) or self.link == "log" and self.kind.links[0] != "log":
            found.append(self._near(d, y, link.of(jnp.full_like(y, y.mean()))))
        if "X(zero)" in d:  # the zeros may be the family's own, or extra ones
            shares = [_projected(d["X(zero)"], x + 0 * y) for x in (_FEW_ZEROS, _MANY_ZEROS)]
            found = [start | {"zero": zero} for start in found for zero in shares]
        if self.kind is KINDS["t"]:  # outliers may be fitted or set aside, and each gives a peak
            found += [self._resistant(d, y, weights) for weights in _without_extremes(d["X"])]
        if self.random and self.kind is KINDS["normal"]:
            # A variance may also have a peak near 0, or where the groups explain all of y.
            found.append(found[0] | {x.parameter: found[0][x.parameter] / 30 for x in self.random})
            found.append(found[0] | self._variances(d, jnp.var(link.of(y))))
        return found

    def _inside(self, d: Arrays) -> Array:
        """The responses on the scale of the mean, moved off the ends of its range."""
        y, kind = d["y"], self.kind.response
        if kind in ("successes", "count"):
            return (y + 0.5) / (d["n"] + 1) if kind == "successes" else y + 0.5
        return y if kind == "real" else jnp.where(y == 0, y.mean(), y)

    def _near(self, d: Arrays, y: Array, target: Array) -> dict[str, Numbers]:
        offset, kind = d.get("offset", 0.0), self.kind
        beta = _projected(d["X"], target - offset)
        eta = d["X"] @ beta + offset
        found: dict[str, Numbers] = {"beta": beta} | {n: x[1] for n, x in kind.others.items()}
        spread = kind.start(y, LINKS[self.link].inverse(eta))
        if "X(dispersion)" in d:
            found[f"log_{kind.spread}"] = _projected(d["X(dispersion)"], jnp.log(spread) + 0 * y)
        elif kind.spread:
            found["dispersion" if kind.spread == "size" else kind.spread] = spread
        return found | self._variances(d, jnp.mean((LINKS[self.link].of(y) - eta) ** 2))

    def _resistant(self, d: Arrays, y: Array, weights: Array) -> dict[str, Numbers]:
        """From the weighted rows, by a few steps that give the far ones less and less weight."""
        X, target = d["X"], LINKS[self.link].of(y) - d.get("offset", 0.0)

        def step(_: int, old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            beta = _projected(X * old[0][:, None], target * old[0])
            errors = jnp.abs(target - X @ beta)
            scale = jnp.sum(errors * old[0] ** 2) / jnp.sum(old[0] ** 2)
            return lax.rsqrt(1 + (errors / scale) ** 2), beta, scale

        _, beta, scale = lax.fori_loop(0, _REWEIGHTINGS, step, (weights, 0 * X[0], 0 * y[0]))
        found = self._near(d, y, X @ beta + d.get("offset", 0.0)) | {"df": _HEAVY}
        return found | ({"scale": scale} if "scale" in found and self.link == "identity" else {})

    def _variances(self, d: Arrays, unexplained: Array) -> dict[str, Numbers]:
        share = jnp.where(unexplained > 0, unexplained, 1.0) / (len(self.random) + 1)
        rho = {term.rho: _SOME_MEMORY for term in self.random if term.timeline}
        return {**rho, **{term.parameter: term.start(d, share) for term in self.random}}


def _without_extremes(X: Array) -> list[Array]:
    """Weights for all the rows; and for those whose covariates are not extreme."""
    leverage = jnp.sum(X * solve_definite(X.T @ X, X.T)[0].T, axis=1)
    return [jnp.ones(len(X)), jnp.where(leverage > _EXTREME * leverage.mean(), 1e-3, 1.0)]


def _projected(X: Array, target: Array) -> Array:
    return solve_definite(X.T @ X, X.T @ target)[0]


def linear_predictor(model: Specification, p: Arrays, d: Arrays) -> Array:
    """Of a model from `model_for`."""
    return model.distribution.__self__.predictor(p, d)  # type: ignore[union-attr]


def variance_names(frame: Frame) -> dict[str, str]:
    """The parameter that holds each block's variance, or its covariance matrix."""
    return {name: _Random.of(name, block).parameter for name, block in frame.blocks.items()}


def model_for(frame: Frame, family: str, link: str, integration: str | None) -> hola.Model:
    random = [_Random.of(*pair) for pair in frame.blocks.items()]
    censoring = frozenset(map(int, np.unique(frame.response.get("censoring", 0)))) - {0}
    form = _Form(KINDS[family], link, random, frame.categories, censoring)
    firth = (family, link) in _CANONICAL and not random and len(frame.designs) == 1
    linear = (family, link) in _LINEAR and not random and len(frame.designs) == 1 and not censoring
    model = (NormalLinear if linear else hola.Model)(
        _parameters(frame, form),
        distribution=form.distribution,
        latent=form.latent if random else None,
        integration=integration,
        start=form.starts,
        penalties={"mean": lambda p, d, information: information.logdet() / 2} if firth else None,
        rows={name: hola.real(x.shape[1:]) for name, x in frame.entries.items()},
    )
    vouch_for(model)
    return model


def _parameters(frame: Frame, form: _Form) -> dict[str, Range]:
    kind, sizes = form.kind, {name: len(design.labels) for name, design in frame.designs.items()}
    params = {"beta": hola.real(sizes["mean"])} if sizes["mean"] else {}
    if form.categories:
        params["cuts"] = hola.ordered(form.categories - 1)
    for term in form.random:
        params[term.parameter] = hola.covariance(term.size) if term.size > 1 else hola.nonnegative()
        if term.timeline:
            params[term.rho] = hola.between(-1 if term.timeline.whole else 0, 1)
    if "dispersion" in sizes:
        params[f"log_{kind.spread}"] = hola.real(sizes["dispersion"])
    elif kind.spread == "size":
        params["dispersion"] = hola.nonnegative()
    elif kind.spread:
        params[kind.spread] = _spread_range(frame, form)
    params |= {name: limits for name, (limits, _) in kind.others.items()}
    return params | ({"zero": hola.real(sizes["zero"])} if "zero" in sizes else {})


def _spread_range(frame: Frame, form: _Form) -> Range:
    """A series may leave no residual variance, and next to 0 its filter would lose every digit."""
    if form.kind is not KINDS["normal"] or not any(term.timeline for term in form.random):
        return hola.positive()
    X, y = frame.designs["mean"].X, frame.response["y"] - frame.designs["mean"].offset
    unexplained = np.var(y - X @ np.linalg.lstsq(X, y)[0]) or 1.0
    return hola.between(10.0 ** round(float(np.log10(_LEAST_SHARE * unexplained))), np.inf)


def labels_for(frame: Frame, family: str) -> dict[str, list[str]]:
    names = {"dispersion": f"log_{KINDS[family].spread}", "zero": "zero"}
    labels = {"beta": frame.designs["mean"].labels} if frame.designs["mean"].labels else {}
    for part in names.keys() & frame.designs.keys():
        labels[names[part]] = [f"{names[part]}[{x}]" for x in frame.designs[part].labels]
    for name, block in frame.blocks.items():
        pairs = [(a, b) for k, b in enumerate(block.effects) for a in block.effects[: k + 1]]
        if len(pairs) > 1:
            labels[f"cov({name})"] = [
                f"var({a} | {block.group})" if a == b else f"cov({a}, {b} | {block.group})"
                for a, b in pairs
            ]
    return labels
