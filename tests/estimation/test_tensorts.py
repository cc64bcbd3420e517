"""Agreement with tensorTS 1.0.2, the authors' R package.

tensorts_a.npz is part of its output for one simulated 300 x 8 x 6 series. The full three cases run where
they are available.
"""

from functools import reduce
from itertools import product
from math import ceil, prod
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmfm

pytestmark = pytest.mark.filterwarnings("ignore::dmfm.ConvergenceWarning")
TOLERANCES = pytest.mark.parametrize(
    ("options", "atol"), [({"tol": 1e-12}, 1e-6), ({}, 1e-3)], ids=["tight", "default"]
)


@pytest.fixture(params=["bundled", "a", "b", "c"])
def case(request):
    if request.param == "bundled":
        return np.load(Path(__file__).with_name("tensorts_a.npz"))
    return np.load(request.getfixturevalue("shared") / "reference" / "tensorts" / f"{request.param}.npz")


def column_major(matrices):
    return reduce(np.kron, matrices[::-1])


def fits(case, key):
    found = [(case[name], key.format(name)) for name in "XF" if key.format(name) + "_forecast" in case]
    assert found
    return found


@TOLERANCES
def test_projectors(case, options, atol):
    for method, iterate, lags in product(["TIPUP", "TOPUP"], [0, 1], [0, 1, 2]):
        loadings = dmfm.estimate_loadings(case["X"], case["ranks"], method.lower(), iterate, lags, **options)
        for mode, u in enumerate(loadings, start=1):
            assert_allclose(u @ u.T, case[f"fm_{method}_iter{iterate}_h{lags}_P{mode}"], atol=atol, rtol=0)


@TOLERANCES
@pytest.mark.parametrize("estimator", ["lse", "mle"])
def test_transitions_and_forecasts(case, estimator, options, atol):
    for x, key in fits(case, f"ar_{{}}_{estimator.upper()}_R1_P1"):
        fit = dmfm.MAR(estimator, **options).fit(x)
        assert_allclose(column_major(fit.coefficients), case[f"{key}_Phi1"], atol=atol, rtol=0)
        assert_allclose(fit.forecast(3).mean, case[f"{key}_forecast3"], atol=atol, rtol=0)


@TOLERANCES
def test_projection_estimator(case, options, atol):
    for x, key in fits(case, "ar_{}_PROJ"):
        expected = case[f"{key}_tight_Phi1" if x.ndim == 4 else f"{key}_Phi1"]
        assert_allclose(
            column_major(dmfm.MAR("proj", **options).fit(x).coefficients), expected, atol=atol, rtol=0
        )


@pytest.mark.parametrize(("terms", "lags"), [(2, 1), (1, 2)])
def test_several_terms_or_lags_fit_no_worse(case, terms, lags):
    for x, key in fits(case, f"ar_{{}}_LSE_R{terms}_P{lags}"):
        fit = dmfm.MAR(terms=terms, lags=lags, tol=1e-9).fit(x)
        assert np.sum(fit.residuals**2) <= case[f"{key}_rss"] * (1 + 1e-9)


@TOLERANCES
@pytest.mark.parametrize("estimator", ["lse", "mle"])
def test_reduced_rank(case, estimator, options, atol):
    if case["X"].ndim == 4:
        pytest.skip("tensorTS has no three-way reduced-rank model")
    fit, key = dmfm.MAR(estimator, case["ranks"], **options).fit(case["X"]), f"rr_X_RR{estimator.upper()}"
    assert_allclose(fit.transitions[0], np.kron(case[f"{key}_A1"], case[f"{key}_A2"]), atol=atol, rtol=0)
    assert_allclose(fit.forecast().mean.ravel(), case[f"{key}_forecast"].ravel(), atol=atol, rtol=0)


@pytest.mark.parametrize("estimator", ["lse", "mle"])
def test_standard_errors_of_the_transition(case, estimator):
    fit = dmfm.MAR(estimator).fit(case["F"])
    a = list(fit.coefficients)
    units = [(k, unit.reshape(m.shape)) for k, m in enumerate(a) for unit in np.eye(m.size)]
    jacobian = np.array([column_major([*a[:k], unit, *a[k + 1 :]]).ravel() for k, unit in units]).T
    expected = case[f"ar_F_{estimator.upper()}_R1_P1_Phi1_sd"].ravel()
    assert_allclose(
        np.sqrt(np.diag(jacobian @ fit.covariance @ jacobian.T)), expected, atol=0.01 * expected.max()
    )


def test_ranks_under_the_shipped_cap_and_penalties(case):
    x = case["X"]
    t, shape, d = len(x), x.shape[1:], prod(x.shape[1:])
    for criterion, method, iterate, lags, row in product(
        ["IC", "ER"], ["TIPUP", "TOPUP"], [0, 1], [1, 2], range(5)
    ):
        key = f"rank_{criterion}_{method}_iter{iterate}_h{lags}"
        if iterate and case[f"{key}_sweeps"][row] == 199:
            continue  # tensorTS never settled
        # It swaps two of the documented IC penalties, and ships ER penalties of its own.
        shipped = [
            [0, (d / t) ** 2, (d / t / s) ** 2, (d / t / s) ** 2 + (s / t) ** 2, (d * d / s + d * s) / t**2][
                row
            ]
            for s in shape
        ]
        penalty = [1, 3, 2, 4, 5][row] if criterion == "IC" else shipped
        caps = [ceil(size / 3) for size in shape]
        ranks = dmfm.select_ranks(
            x, criterion.lower(), method.lower(), iterate, lags, penalty=penalty, max_ranks=caps
        )
        assert ranks == tuple(case[key][row]), (key, row)
