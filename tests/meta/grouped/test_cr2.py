"""CR2 for a large cluster, against the dense formula."""

import numpy as np
import pytest

from hola.meta._grouped import cr2


@pytest.mark.parametrize("decades", [0, 1, 2])
@pytest.mark.parametrize("rows", [20, 600])
def test_a_condensed_cluster_has_the_same_cr2(decades, rows):
    rng, whole, condensed = np.random.default_rng(0), [], []
    for n in [rows, *[4] * 8]:
        y, X = rng.normal(size=n), np.c_[np.ones(n), rng.normal(size=n)]
        diagonal = 10 ** rng.uniform(-decades, 0, n)
        loadings = np.c_[np.sqrt(diagonal), np.full(n, 0.4)]
        whole.append((y, X, np.diag(diagonal) + loadings @ loadings.T))
        condensed.append(cr2.condensed(y, X, diagonal, loadings))
    assert len(condensed[0].y) < 400
    # The dense formula itself squares a condition number of up to 1e4.
    assert np.array(cr2.cr2(condensed, 1)) == pytest.approx(np.array(cr2.cr2(whole, 1)), rel=1e-6)
