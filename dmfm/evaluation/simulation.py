"""The simulation study of the paper's section 5: estimation and prediction error by signal-to-noise ratio."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dmfm.arrays import Array
from dmfm.errors import require_count
from dmfm.estimation.linalg import kron, multiply_modes
from dmfm.estimation.moments import Sample
from dmfm.models.generator import Simulation, simulate
from dmfm.models.linear.fit import LinearFit
from dmfm.models.linear.specs import DMFM, MAR
from dmfm.runtime.parallel import on_processes, one_blas_thread
from dmfm.runtime.progress import progress
from dmfm.series.history import History

PREDICTORS = {
    "LSE": partial(DMFM, estimator="lse"),
    "L2E": partial(DMFM, estimator="l2e"),
    "V.LSE": partial(DMFM, estimator="lse", dynamics="var"),
    "V.L2E": partial(DMFM, estimator="l2e", dynamics="var"),
    "L2E+": partial(DMFM, estimator="l2e+"),
}


@dataclass(frozen=True)
class Design:
    """The settings of the paper's simulation study."""

    shape: Sequence[int]
    ranks: Sequence[int]
    length: int
    rho: float
    snrs: Sequence[float]
    seed: int

    def draw(self, snr: float, repetition: int) -> Simulation:
        return simulate(
            self.length, self.shape, self.ranks, snr=snr, rho=self.rho, seed=self.seed, repetition=repetition
        )


def run_simulation(design: Design, repetitions: int) -> pd.DataFrame:
    """Return estimation and prediction errors by SNR, repetition and method. SNR inf uses true factors."""
    require_count("repetitions", repetitions)
    rows = []
    with one_blas_thread(), progress("Simulate", repetitions, "repetitions") as advance:
        for part in on_processes(partial(_repeat, design), range(repetitions)):
            rows += part
            advance(1)
    return pd.DataFrame(rows, columns=["snr", "repetition", "method", "error", "pse"])


def rotated_truth(world: Simulation, fit: LinearFit) -> list[Array]:
    """Rotate the true coefficients into the basis of the fit's loadings (section 5.2)."""
    rotations = [estimate.T @ true for estimate, true in zip(fit.loadings, world.loadings)]
    return [rotation @ a @ np.linalg.inv(rotation) for rotation, a in zip(rotations, world.coefficients)]


def _repeat(design: Design, repetition: int) -> list[tuple[float, int, str, float, float]]:
    rows = []
    for snr in sorted(set(design.snrs)):
        world = design.draw(snr, repetition)
        history = History(world.x, sample=Sample(world.x))
        target = multiply_modes(multiply_modes(world.factors[-1:], world.coefficients), world.loadings)
        for name, predictor in PREDICTORS.items():
            fit = predictor(design.ranks).estimate(history)
            error = np.sum((fit.transitions[0] - kron(rotated_truth(world, fit))) ** 2)
            # Unlike `forecast`, this does not warn of an explosion, which at a low SNR is part of the result.
            (forecast,) = fit.forecast_from(history, range(len(world.x), len(world.x) + 1), 1)
            pse = np.mean((forecast - target) ** 2) / snr**2
            rows.append((snr, repetition, name, error, pse))
    for name, model in (("LSE", MAR("lse")), ("L2E", MAR("l2e"))):
        oracle = model.estimate(History(world.factors))
        error = np.sum((oracle.transitions[0] - kron(world.coefficients)) ** 2)
        rows.append((np.inf, repetition, name, error, np.nan))
    return rows
