"""The limits at which the responses that were seen exactly would have been censored.

The data do not show them, and the likelihood does not need them. But new data that are drawn with
no such limits are censored too seldom, and a test of a shape then rejected 7.4% for 5%.
"""

import numpy as np

from hola._base.types import Arrays
from hola._regression.response import ABOVE, BELOW, SEEN

_TIE = 1e-9  # in a chance, so that rounding cannot choose between two limits


def likely_limits(entries: Arrays, frequencies: np.ndarray | None) -> np.ndarray:
    """For each row its median limit, given its value; or that value, where it has no other.

    The limits' distribution is Kaplan and Meier's, with the roles of event and censoring swapped.
    It is estimated only where all the censoring is on one side.
    """
    codes, values = np.asarray(entries["censoring"]), np.asarray(entries["right"])
    if (sides := set(codes) - {SEEN}) not in ({ABOVE}, {BELOW}):
        return values
    sign = 1.0 if ABOVE in sides else -1.0
    counts = np.ones(len(values)) if frequencies is None else frequencies
    times, place = np.unique(sign * values, return_inverse=True)
    censored = np.bincount(place, counts * (codes != SEEN))
    later = counts.sum() - np.cumsum(np.bincount(place, counts))
    beyond = np.cumprod(1 - censored / np.maximum(later + censored, 1))
    median = np.searchsorted(-beyond, -beyond * (0.5 + _TIE))[place]
    has_one = (codes == SEEN) & (median > place) & (median < len(times))
    return sign * times[np.where(has_one, median, place)]
