"""Drawn counts, against SciPy's distribution functions."""

import jax
import numpy as np
import pytest
from scipy import stats

import hola
from hola._families import inversion

LIMIT = inversion._LARGEST_MEAN


@pytest.mark.parametrize(
    ("family", "exact"),
    [
        *((hola.Poisson, stats.poisson(m)) for m in (0.02, 7.0, LIMIT, LIMIT + 1)),
        *(
            (lambda n, p: hola.Binomial(n, probs=p), stats.binom(n, p))
            for n, p in [(1, 0.3), (12, 0.9), (2 * LIMIT, 0.5), (2 * LIMIT + 2, 0.5), (1e6, 1e-5)]
        ),
    ],
)
def test_counts_have_their_distribution_on_both_sides_of_the_samplers_limit(family, exact):
    with jax.enable_x64(True):
        drawn = np.sort(family(*exact.args).sample(jax.random.key(0), (40_000,)))
    values = np.unique(drawn)
    distance = np.abs(
        np.searchsorted(drawn, values, "right") / len(drawn) - exact.cdf(values)
    ).max()
    assert distance < 1.95 / 200  # Kolmogorov's 0.1% point
