"""A regression's predictions for new rows."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hola._api import predicting
from hola._api.band import BY_POINT, Band
from hola._api.predicting import Request
from hola._base.errors import HolaError, quoted, warn
from hola._base.status import Status
from hola._base.types import Array, Arrays
from hola._core.batch import take
from hola._declaration.specification import Specification
from hola._inference.given_effects import given_the_effects, plausible
from hola._inference.prediction import AT_ZERO, Feature, average, chances, new_data
from hola._regression.building import linear_predictor, variance_names
from hola._regression.exact import new_observations
from hola._regression.frame import codes_entry
from hola._regression.groups import group_names
from hola._regression.linear import Fitted, Linear, shifted, through
from hola._regression.links import LINKS
from hola._regression.response import numbers
from hola._regression.scales import scale_note
from hola._regression.timeline import between
from hola._tables.table import Table

_NUDGE = 1e-4  # of the linear predictor, for a slope in it
_CAUSES = {
    Status.INVALID_DATA: "A value is missing, or is outside the range of a term,",
    Status.NOT_ESTIMABLE: "The data say nothing of the combination of values",
}


class _Rows(NamedTuple):
    """The new rows that can be predicted."""

    entries: dict[str, np.ndarray]
    L: np.ndarray  # with all the columns of the mean's design
    # For groups that were not fitted: by parameter, the weight of each of its entries.
    unknown: dict[str, np.ndarray]

    @property
    def offset(self) -> Array:
        return self.entries.get("offset", np.zeros(len(self.L)))

    def repeated(self, times: int) -> "_Rows":
        return take(self, np.arange(len(self.L)).repeat(times))


def predicted(fitted: Fitted, new: Table, asked: Request, zeros: bool) -> Band:
    asked.check(fitted.fit)
    if asked.kind == "probabilities" and not fitted.frame.categories:
        raise HolaError('kind="probabilities" is for the ordinal family.')
    rows, status, notes = _prepared(fitted, new, asked, zeros)
    labels = _labels(new)
    if asked.kind == "probabilities":
        names = fitted.frame.category_names
        labels = [f"{label}: {name}" for label in labels for name in names]
        rows, status = rows.repeated(len(names)), status.repeat(len(names))
        rows.entries["y"] = 1.0 * np.arange(len(rows.L)) % len(names)
    band = _band(fitted, rows, asked, zeros).spread(status == 0, Status.OK)
    flags = {name: getattr(band, name) | status for name in BY_POINT if name.endswith("status")}
    return Band.like(band, flags | {"labels": tuple(labels)}).noting(*notes, scale_note(fitted))


def _labels(new: Table) -> list[str]:
    """A frame's own index; or else the rows' numbers from 1."""
    return [str(x) for x in (new.rows if new.index is None else new.index)]


def _in_rows(new: Table, which: np.ndarray) -> str:
    return f"in row{'s' * int(which.sum() > 1)} {quoted(itertools.compress(_labels(new), which))}"


def _prepared(
    fitted: Fitted, new: Table, asked: Request, zeros: bool
) -> tuple[_Rows, Array, list[str]]:
    """With a status for each of the new rows, which is 0 for those that are kept; and notes."""
    frame, count = fitted.frame, len(new)
    needed = [x for x in frame.designs if x == "mean" or x == "zero" and zeros]
    needed = (
        [*frame.designs] if asked.kind == "observation" or fitted.kind.centre != "mean" else needed
    )
    whole, designs, estimable = {}, {}, np.ones(count, bool)
    for name in needed:
        whole[name] = frame.designs[name].at(new, lenient=True)
        X, known = frame.designs[name].fitted_part(whole[name].X)
        designs[name] = dataclasses.replace(frame.designs[name], X=X, offset=whole[name].offset)
        estimable &= known
    # With effects of zero any group will do, and one trial makes a count's mean a chance.
    entries = {name: x[:1].repeat(count, axis=0) for name, x in frame.entries.items()}
    entries |= {name: np.ones(count) for name in ("n", "precision") if name in entries}
    entries |= frame.covariates(designs)
    if asked.kind == "observation" and frame.trials:
        entries["n"] = numbers(new, frame.trials)
    notes, unknown = list[str](), dict[str, np.ndarray]()
    if asked.effects or asked.kind == "observation":
        unknown, notes = _in_their_groups(fitted, new, entries, asked.effects)
    if frame.categories and asked.kind != "probabilities":
        notes += _how_they_count(frame.category_names)
    if asked.kind == "observation" and "precision" in entries:
        notes.append("It has the weight 1.")

    invalid = np.isnan(
        np.column_stack([whole["mean"].X, *unknown.values(), *entries.values()])
    ).any(axis=1)
    status = np.where(invalid, int(Status.INVALID_DATA), ~estimable * int(Status.NOT_ESTIMABLE))
    why = [
        f"{cause} {_in_rows(new, status == flag)}."
        for flag, cause in _CAUSES.items()
        if np.any(status == flag)
    ]
    if status.all():
        raise HolaError(" ".join(["No row can be predicted.", *why]))
    if why:
        warn(" ".join(["Some predictions are NaN.", *why]))
    kept = take(_Rows(entries, whole["mean"].X, unknown), np.flatnonzero(status == 0))
    return kept, status, notes + why


def _in_their_groups(
    fitted: Fitted, new: Table, entries: dict[str, np.ndarray], fitted_groups: bool
) -> tuple[dict[str, np.ndarray], list[str]]:
    """It sets the entries of the random terms. A group that was not fitted gets no loading."""
    unknown, notes = {}, []
    for name, parameter in variance_names(fitted.frame).items():
        block = fitted.frame.blocks[name]
        Z = entries[f"Z({name})"] = block.loadings(new)
        if not fitted_groups:
            continue
        if block.timeline:
            near = block.timeline.neighbours(new, group_names(new, block.factors))
            entries[f"neighbours({name})"], known = near, (near[:, 2:] >= 0).any(axis=1)
            left = np.asarray(between(fitted.fit.params[f"rho({name})"], near)[1])
        else:
            codes = block.codes_of(new)
            known, left = codes >= 0, codes < 0
            entries[codes_entry(block)], entries[f"Z({name})"] = codes * known, Z * known[:, None]
        unknown[parameter] = (Z[:, None] * Z[..., None]).reshape(len(Z), -1) * left[:, None]
        if (unseen := np.asarray(~known)).any():
            notes.append(
                f"The {block.group} is new, so its effects are zero, {_in_rows(new, unseen)}."
            )
    return unknown, list(dict.fromkeys(notes))


def _band(fitted: Fitted, rows: _Rows, asked: Request, zeros: bool) -> Band:
    fit, frame, kind, link, _ = fitted
    scores = _scores(frame.category_names)
    mean: Feature = functools.partial(_mean_score, scores) if frame.categories else average
    if asked.kind == "observation" and fitted.is_exact(asked.method):
        return _exact_observations(fitted, rows, asked.level)
    if asked.kind == "observation":
        found = predicting.observations(fit, rows.entries, asked, mean)
        if not frame.categories:
            return found
        return Band.like(
            found, {x: scores[getattr(found, x).astype(int)] for x in ("lower", "upper")}
        )
    feature: Feature
    if asked.kind == "probabilities":
        link, feature, name = "logit", _logit_of_y, "chance"
    elif kind.centre == "mean" and not (zeros and "zero" in frame.designs):
        feature, name = linear_predictor, "mean"
    else:
        link = "identity" if frame.categories or not asked.effects else link
        feature, name = lambda *given: LINKS[link].of(mean(*given)), "mean"  # type: ignore[assignment]

    if asked.effects:
        return through(link, _given(fitted, rows, feature, asked.level), name)
    if feature is linear_predictor:
        band = (
            Linear(fitted, rows.L, asked.method)
            .band(asked.level)
            .noting(AT_ZERO * bool(frame.blocks))
        )
        return through(link, shifted(band, rows.offset), name)
    return through(link, predicting.feature_band(fit, rows.entries, asked, feature), name)


def _exact_observations(fitted: Fitted, rows: _Rows, level: float) -> Band:
    linear = Linear(fitted, rows.L, None)
    band = shifted(linear.band(level), rows.offset)
    lower, upper = new_observations(fitted.fit._estimate, band.estimate, linear.se, level).T
    band = through(
        fitted.link, Band.like(band, {"lower": lower, "upper": upper}), "new observation"
    )
    # A log-normal response's estimate is its mean, as for any family, and not its median.
    skew = np.exp(fitted.fit.params["var"] / 2) if fitted.link == "log" else 1.0
    return Band.like(band, {"estimate": band.estimate * skew}).noting(predicting.ONE_OBSERVATION)


def _given(fitted: Fitted, rows: _Rows, feature: Feature, level: float) -> Band:
    fit, points = fitted.fit, plausible(fitted.fit._estimate, level)
    new = new_data(fit._estimate, rows.entries, fit.labels, feature)
    loadings = {
        name: x for name, x in rows.entries.items() if name.startswith(("Z(", "neighbours("))
    }

    def at(offset: Array) -> tuple[Array, Array]:
        """The model reads these entries if they are there, though the fit may have had none."""
        entries = {**new.entries, **loadings, "offset": offset}
        by_row = list(dict.fromkeys([*new.by_row, *loadings, "offset"]))
        return given_the_effects(
            fit._estimate, points, new._replace(entries=entries, by_row=by_row), feature
        )

    values, variances = at(rows.offset)
    if any(weights.any() for weights in rows.unknown.values()):
        problem = fit._estimate.problem
        p = problem.layout.split(points.theta, problem.data)
        unknown = sum(p[x].reshape(len(p[x]), -1) @ w.T for x, w in rows.unknown.items())
        variances += ((at(rows.offset + _NUDGE)[0] - values) / _NUDGE) ** 2 * unknown
    return predicting.given(fit, points, values, variances, level)


def _scores(names: tuple[str, ...]) -> np.ndarray:
    """Categories that are numbers count as those, and others from 0."""
    try:
        values = np.array([float(name) for name in names])
    except ValueError:
        return np.arange(float(len(names)))
    return values if np.all(np.diff(values) > 0) else np.arange(float(len(names)))


def _how_they_count(names: tuple[str, ...]) -> list[str]:
    """A note, unless each category counts as its own name."""
    scores = [f"{score:g}" for score in _scores(names)]
    pairs = ", ".join(f"{name} as {score}" for name, score in zip(names, scores, strict=True))
    return [] if scores == list(names) else [f"The categories count as numbers: {pairs}."]


def _mean_score(scores: np.ndarray, model: Specification, p: Arrays, data: Arrays) -> Array:
    return chances(model, p, data) @ scores


def _logit_of_y(model: Specification, p: Arrays, data: Arrays) -> Array:
    found = chances(model, p, data)
    own = data["y"][..., None] == np.arange(found.shape[-1])
    return jnp.log(jnp.sum(found * own, axis=-1) / jnp.sum(found * ~own, axis=-1))
