"""Counts with zeros, by their own likelihood. The ½ that other methods add biases a rare event."""

import dataclasses

import numpy as np

from hola.meta._methods.answers import Question, Row, likelihood_row
from hola.meta._reading.measures import COUNTS, MEASURES, PROPORTION
from hola.meta._reading.studies import Studies
from hola.models import hypergeometric_normal, proportions

KEY, NAME = "counts", "r* from the counts"
_MOST_EVENTS = 200  # in one study of two arms, each of whose possible tables is listed
_NOTE = (
    f"{NAME} uses their {{}} likelihood, with a normal effect in each study, and adds nothing to "
    "zeros (Stijnen et al., 2010)."
)


def row(studies: Studies, question: Question) -> Row | None:
    """None unless the studies give proportions or odds ratios, and ½ was added to some."""
    if studies.measure == MEASURES["proportion"].name and studies.raw.keys() >= {*PROPORTION}:
        roles: tuple[str, ...] = PROPORTION
    elif studies.measure == MEASURES["or"].name and studies.raw.keys() >= {*COUNTS}:
        roles = COUNTS
    else:
        return None
    counts = np.transpose([studies.raw[role] for role in roles])
    events, n = counts[:, ::2], counts[:, 1::2]
    cells = np.hstack([events, n - events])
    if cells.all() or np.any(cells % 1) or not cells.any(axis=0).all():
        return None
    if roles is PROPORTION:
        model, data, kind = proportions.model, {"y": events[:, 0], "n": n[:, 0]}, "binomial"
    elif np.minimum(events.sum(axis=1), (n - events).sum(axis=1)).max() <= _MOST_EVENTS:
        model, kind = hypergeometric_normal.model, "hypergeometric"
        data = hypergeometric_normal.from_counts(events, n)
    else:
        return None
    found = likelihood_row(model.fit(data, seed=question.seed), "beta", None, question).member(0)
    return dataclasses.replace(found, note=_NOTE.format(kind))
