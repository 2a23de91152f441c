"""Flag a rejection that is the adjustment's doing, and that does not last further out.

On a flat or two-peaked likelihood, r* can be 5 where r is 0.4. A sound adjustment can be as large,
with many nuisance parameters, but it changes slowly.
"""

import numpy as np

from hola._core.batch import Probes, Survey, namespace, probing
from hola._core.evaluation import Evaluation, Statistic
from hola._special import magnitude
from hola._status import Status, flag
from hola._types import Batch

_FURTHER = np.array([0.3, 0.7, 1.2])  # standard errors beyond the value
_SUSPECT = 1.5, 0.5  # the least |r*|, and by how much it must exceed r
_FALL = 0.1


def _suspect(found: Evaluation, _: Statistic) -> Batch:
    xp = namespace(found.r)
    return magnitude(found.statistic) > xp.maximum(
        xp.sign(found.statistic) * found.r + _SUSPECT[1], _SUSPECT[0]
    )


def _further(found: Evaluation, _: Probes, __: Batch, statistic: Statistic) -> Batch:
    xp, start, limits = namespace(found.r), found.reached[:, None], statistic.interest.range
    points = start - (xp.sign(found.statistic) * statistic.scale)[:, None] * _FURTHER
    return xp.clip(points, (start + limits.lower) / 2, (start + limits.upper) / 2)


def _flagged(found: Evaluation, probes: Probes, _: Statistic) -> Evaluation:
    xp = namespace(found.r)
    path = xp.sign(found.statistic)[:, None] * xp.column_stack(
        [found.statistic, Evaluation(*probes.found).statistic]
    )
    later = np.triu(np.ones((len(_FURTHER) + 1,) * 2, bool))
    falls = (later & (path[:, None, :] < path[:, :, None] - _FALL)).any(axis=(1, 2))
    return found._replace(status=found.status | flag(falls, Status.ERRATIC))


def with_spikes_flagged(values: Batch, statistic: Statistic) -> Evaluation:
    survey = Survey(_suspect, _further, _flagged, len(_FURTHER))
    return probing(
        lambda values, statistic: statistic(values), statistic.blank, values, survey, statistic
    )
