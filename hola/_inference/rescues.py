"""What a fit gets where its search alone may not do. It is the same on every route to a fit."""

from hola._core.estimate import Estimate
from hola._inference.flat import without_drift
from hola._inference.peaks import explored
from hola._inference.refining import sturdy

# Another form of the likelihood, further starts, and a flat direction held. Each leaves alone the
# members that show no need of it, though more nodes are given to a whole batch.
RESCUES = sturdy, explored, without_drift


def rescued(estimate: Estimate) -> Estimate:
    for rescue in RESCUES:
        estimate = rescue(estimate)
    return estimate
