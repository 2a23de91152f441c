"""What is wrong with a data set, for the messages that name it."""

import jax.numpy as jnp
import numpy as np

from hola._base.types import Array, Arrays
from hola._declaration.likelihood import Likelihood
from hola._expectation.forms import MOST_OUTCOMES
from hola._internals.indices import Lookup


def few_outcomes(data: Arrays, *, likelihood: Likelihood) -> Array:
    """Whether a sum over each unit's outcomes takes less work than simulation."""
    return ~jnp.any(likelihood.outcome(np.array(MOST_OUTCOMES), data)[1])


def stray_indices(data: Arrays, *, likelihood: Likelihood) -> list[dict[Lookup, Array]]:
    """For each of the model's traces, and each lookup in it: an index out of range, or NaN."""
    return [trace.stray_indices(data) if trace.looks_up else {} for trace in likelihood.traces]
