"""Sparse counts behave as the dense array does."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dmfm.series import sparse
from dmfm.series.building import SparseSum
from dmfm.series.counts import DenseCounts
from dmfm.series.sparse import SparseCounts


def array_with_gaps(seed):
    rng = np.random.default_rng(seed)
    y = rng.poisson(0.4, (9, *rng.integers(1, 5, 2))).astype(float)
    if seed % 2:
        y[2], y[4, 0], y[5, :, -1], y[7, -1, 0] = np.nan, np.nan, np.nan, np.nan
    return y


@given(st.integers(0, 999), st.sampled_from([3, 1000]))
def test_sums_and_indexing_equal_numpys(seed, block):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sparse, "BLOCK", block)
        y, total = array_with_gaps(seed), SparseSum(array_with_gaps(seed).shape)
        for cells in np.array_split(np.random.default_rng(seed).permutation(2 * y.size) % y.size, 5):
            total.add(cells, y.ravel()[cells] / 2)
        for stored in (SparseCounts.of(y), total.result()):
            assert_array_equal(stored, y)
            for axis in (None, 0, 1, 2, (1, 2), (0, 2)):
                assert_array_equal(stored.sum(axis), y.sum(axis))
                assert_array_equal(stored.total(axis), np.nansum(y, axis))
            for key in np.s_[3, -1, 2:6, 5:2, ::2, [6, 1], (..., 0), (4, 0), (slice(3), 0, 0), ([1, 5], 0)]:
                assert_array_equal(stored[key], y[key])
            for ours, theirs in zip(stored.gaps(), DenseCounts(y).gaps()):
                assert_array_equal(ours, theirs)
            origin, destination = np.indices(y.shape[1:]).reshape(2, -1)[:, ::-2]
            assert_array_equal(stored.on_routes(origin, destination), y[:, origin, destination])
            assert_array_equal(SparseCounts.joined([stored[:4], stored[4:]]) * 2, 2 * y)


@pytest.mark.parametrize("largest", [5, 2**62])
def test_the_sorting_order_is_a_stable_argsort(largest):
    keys = np.random.default_rng(0).integers(largest, size=100)
    assert_array_equal(sparse.sorting_order(keys), np.argsort(keys, kind="stable"))


def test_an_array_that_would_not_fit_is_refused():
    huge = SparseCounts.of_cells((10_000, 5000, 5000), np.array([7]), np.array([3.0]))
    assert huge.sum() == 3
    with pytest.raises(ValueError, match="250,000,000,000 cells, nearly all zero"):
        np.asarray(huge)
