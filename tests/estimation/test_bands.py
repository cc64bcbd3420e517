"""The intervals against the same rules written out a cell at a time."""

from math import copysign, exp, isnan

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dmfm.estimation.bands import Calibration


def literal_bounds(y, paths, warm, step, level):
    """paths[t][step] is the forecast of y[t + step]; the first `warm` cutoffs only start the calibration."""
    cells, allowed = range(y.shape[1]), 1 - level / 100

    power = 1 if (y[:warm] < 0).any() else 2

    def root(x):
        return copysign(abs(x) ** (1 / power), x)

    def error(t, cell):
        return abs(root(y[t, cell]) - root(paths[t - step, step, cell]))

    first = [[error(t, cell) for t in range(step, warm) if not isnan(y[t, cell])] for cell in cells]
    seen, scale = [len(errors) for errors in first], [sum(errors) / len(errors) for errors in first]
    live = [cell for cell in cells if scale[cell] > 1e-6]
    multiple = np.quantile([e / scale[cell] for cell in live for e in first[cell]], 1 - allowed)
    result, issued = np.empty((2, len(y) - warm, len(cells))), {}
    for t in range(warm, len(y)):
        for cell in cells:
            centre, width = root(paths[t, step, cell]), multiple * scale[cell]
            lower, upper = (
                (centre + side * width) * abs(centre + side * width) ** (power - 1) for side in (-1, 1)
            )
            if not (y[:t] < 0).any():
                lower, upper = max(lower, 0) if (y[:t, cell] > 0).any() else 0, max(upper, 0)
            result[:, t - warm, cell] = lower, upper
        known = [cell for cell in cells if not isnan(y[t, cell])]
        issued[t] = {cell: multiple * scale[cell] for cell in cells if scale[cell] > 1e-6}
        widths = issued[max(t - step, warm)]
        misses = [error(t, cell) > widths[cell] for cell in known if cell in widths]
        if misses:
            multiple *= exp(0.2 * (np.mean(misses) - allowed))
        for cell in known:
            seen[cell] += 1
            scale[cell] += (error(t, cell) - scale[cell]) / min(seen[cell], 40)
    return result


@pytest.mark.parametrize("shift", [0, -6], ids=["counts", "signed"])
def test_bounds_match_the_literal_rules(shift):
    rng, warm, means = np.random.default_rng(0), 25, np.array([0, 0.1, 3, 8, 50, 400])
    y = rng.poisson(means, (90, 6)) + float(shift)
    y[rng.random(y.shape) < 0.1], y[50] = np.nan, np.nan
    paths = means * rng.uniform(0.8, 1.2, (90, 3, 6)) + shift
    ours = np.array(list(Calibration(y[:warm], paths[:warm], [80]).replay(paths[warm:], y[warm:])))
    for step in range(3):
        assert_allclose(
            ours[:, :, 0, step].swapaxes(0, 1), literal_bounds(y, paths, warm, step, 80), atol=1e-9
        )
