import numpy as np
import pytest
from arch.bootstrap import MCS, StationaryBootstrap
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.stattools import diebold_mariano_test

from dmfm.evaluation.comparison import confidence_set, diebold_mariano


def test_diebold_mariano_matches_statsmodels():
    y, a, b = np.random.default_rng(0).normal(size=(3, 250)).cumsum(axis=1)
    expected = diebold_mariano_test(y, a, b)
    assert diebold_mariano((y - a) ** 2, (y - b) ** 2) == pytest.approx(
        (expected.statistic, expected.pvalue), rel=1e-9
    )


def test_confidence_set_matches_arch():
    losses = np.random.default_rng(0).normal([0, 0.05, 0.1, 0.15, 0.2, 0.5], size=(250, 6))
    theirs = MCS(losses, 0.1, reps=2000, seed=0)
    theirs.compute()
    expected = theirs.pvalues.sort_index().to_numpy().ravel()
    assert_allclose(
        confidence_set(
            losses,
            np.array(
                [data[0] for data, _ in StationaryBootstrap(15, np.arange(250), seed=0).bootstrap(2000)]
            ),
        ),
        expected,
        atol=1e-12,
    )
    assert_allclose(confidence_set(losses), expected, atol=0.05)


def test_identical_methods_tie():
    loss = np.random.default_rng(0).random(50)
    assert_array_equal(confidence_set(np.column_stack([loss, loss, 2 * loss])), [1, 1, 0])
    assert np.isnan(diebold_mariano(loss, loss)).all()
