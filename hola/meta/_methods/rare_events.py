"""Counts with zeros, by their own likelihood. The ½ that other methods add biases a rare event."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import hola
from hola import Array, Arrays
from hola._tables.formula import Design
from hola.meta._methods.answers import Question, Row, likelihood_row
from hola.meta._reading.measures import COUNTS, MEASURES, PROPORTION, RATE, RATES
from hola.meta._reading.studies import Studies
from hola.models import hypergeometric_normal, proportions

KEY, NAME = "counts", "r* from the counts"
_MOST_EVENTS = 200  # in one study of two arms, each of whose possible tables is listed
_RARE = 0.1  # a risk. Given their total, events vary less than a binomial's by this share
_ROLES = {"proportion": PROPORTION, "rate": RATE, "or": COUNTS, "rr": COUNTS, "irr": RATES}
_NOTE = (
    f"{NAME} uses their {{}} likelihood, with a normal effect in each study, and adds nothing to "
    "zeros (Stijnen et al., 2010)."
)

_Law = Callable[[Array, Arrays], hola.Binomial | hola.Poisson | hola.Categorical]
_LAWS: dict[str, _Law] = {
    "binomial": lambda effect, d: hola.Binomial(d["n"], logits=effect),
    "Poisson": lambda effect, d: hola.Poisson(log_rate=effect),
    "hypergeometric": lambda effect, d: hypergeometric_normal.treated(effect, d["log_ways"]),
}
_OUTCOMES = {"binomial": proportions.outcomes, "hypergeometric": hypergeometric_normal.outcomes}


class _Counts(NamedTuple):
    law: str
    entries: dict[str, np.ndarray]
    offset: np.ndarray | float = 0.0


def row(studies: Studies, design: Design, question: Question) -> Row | None:
    """None unless ½ was added to some counts, and they have a likelihood of their own."""
    if (counts := _counts(studies)) is None:
        return None
    start = np.linalg.lstsq(design.X, studies.y - design.offset)[0]
    data = counts.entries | {"X": design.X, "offset": design.offset + counts.offset, "from": start}
    fit = _model(counts.law).fit(data, seed=question.seed)
    found = likelihood_row(fit, f"beta[{design.labels.index(question.term)}]", None, question)
    return dataclasses.replace(found.member(0), note=_NOTE.format(counts.law))


def _counts(studies: Studies) -> _Counts | None:
    measure = next((key for key in _ROLES if MEASURES[key].name == studies.measure), None)
    if measure is None or not studies.raw.keys() >= {*_ROLES[measure]}:
        return None
    columns = np.transpose([studies.raw[role] for role in _ROLES[measure]])
    events, sizes = columns[:, ::2], columns[:, 1::2]
    cells = events if measure in ("rate", "irr") else np.hstack([events, sizes - events])
    if cells.all() or np.any(cells % 1) or not cells.any(axis=0).all():
        return None
    if measure == "proportion":
        return _Counts("binomial", {"y": events[:, 0], "n": sizes[:, 0]})
    if measure == "rate":
        return _Counts("Poisson", {"y": events[:, 0]}, np.log(sizes[:, 0]))
    if measure == "or":
        if np.minimum(events.sum(axis=1), (sizes - events).sum(axis=1)).max() > _MOST_EVENTS:
            return None
        return _Counts("hypergeometric", hypergeometric_normal.from_counts(events, sizes))
    if measure == "rr" and events.sum() > _RARE * sizes.sum():
        return None
    given_the_total = {"y": events[:, 0], "n": events.sum(axis=1)}
    return _Counts("binomial", given_the_total, np.log(sizes[:, 0] / sizes[:, 1]))


@functools.cache
def _model(law: str) -> hola.Model:
    return hola.Model(
        params={"beta": hola.real(lambda d: d["X"].shape[1]), "tau2": hola.nonnegative()},
        latent=lambda p, d: {"effect": hola.Normal(d["X"] @ p["beta"], var=p["tau2"])},
        distribution=lambda p, d: _LAWS[law](p["effect"] + d["offset"], d),
        outcomes=_OUTCOMES.get(law),
        start=lambda d: [{"beta": d["from"], "tau2": tau2} for tau2 in (1.0, 0.1, 0.0)],
    )
