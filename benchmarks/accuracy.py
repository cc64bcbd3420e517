"""The statistical figures in the docs. The sections `ingredients` and `warm` need --counts."""

import argparse
import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from inputs import taxi_counts

import dmfm
from dmfm.evaluation import backtest as rolling
from dmfm.evaluation.simulation import rotated_truth
from dmfm.models.dmfmx.model import INGREDIENTS
from dmfm.runtime.parallel import on_processes, one_blas_thread
from dmfm.series.panel import Panel


def _covered(snr: float, estimator: str, repetition: int) -> float:
    world = dmfm.simulate(snr=snr, repetition=repetition)
    fit = dmfm.DMFM((3, 3), estimator).fit(world.x)
    first, second = rotated_truth(world, fit)
    scale = np.linalg.norm(first) * np.sign(np.vdot(first, fit.coefficients[0]))
    errors = np.array(fit.coefficients) - [first / scale, second * scale]
    return float(np.mean(np.abs(errors) <= 1.96 * np.array(fit.standard_errors)))


def inference() -> None:
    print("Coverage of 95% intervals for the coefficients, over 500 series")
    for snr in (2, 8, 64):
        shares = {
            e: np.mean(list(on_processes(partial(_covered, snr, e), range(500))))
            for e in ("lse", "l2e", "mle")
        }
        print(f"SNR {snr}:", ", ".join(f"{name} {share:.1%}" for name, share in shares.items()))


def ranks() -> None:
    print("True ranks found, over 25 parameter draws of 20 series")
    for snr in (4, 16, 128):
        panel = (dmfm.simulate(snr=snr, seed=seed, repetition=r).x for seed in range(25) for r in range(20))
        found = [
            (dmfm.select_ranks(x), dmfm.select_ranks(1000 * x), dmfm.select_ranks(x, "er", "tipup", False))
            for x in panel
        ]
        default, _, one_pass = np.mean([[ranks == (3, 3) for ranks in row] for row in found], axis=0)
        same = np.mean([row[0] == row[1] for row in found])
        print(
            f"SNR {snr}: default {default:.1%} (the same on 1,000 x: {same:.1%}), one-pass TIPUP "
            f"{one_pass:.1%}"
        )


def _spans(panel: Panel) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    assert panel.times is not None
    return {"2017": (panel.values, panel.times), "2016": (panel.values[:500], panel.times[:500])}


def ingredients(panel: Panel) -> None:
    for label, (y, times) in _spans(panel).items():
        variants = [dmfm.DMFMX(without=[ingredient]) for ingredient in INGREDIENTS]
        result = dmfm.backtest(y, ["MFMLSE", "DMFMX", *variants], 250, times=times, holidays="US")
        shares = result.scores["rmse"] / result.scores["rmse"]["MFMLSE"]
        names = ["all", *(f"without {ingredient}" for ingredient in INGREDIENTS)]
        print(
            f"{label}; RMSE as a share of MFMLSE's:",
            ", ".join(f"{n} {s:.3f}" for n, s in zip(names, shares[1:])),
        )


def warm(panel: Panel) -> None:
    spans = {"500 days of history": panel.values} | {
        f"200 days from day {s}": panel.values[s : s + 450] for s in (0, 150, 300)
    }
    for label, y in spans.items():
        usual, warm_started = rolling.BLOCK, dmfm.backtest(y, last=250).scores["rmse"]
        rolling.BLOCK = 1
        moved = (warm_started / dmfm.backtest(y, last=250).scores["rmse"] - 1).abs()
        rolling.BLOCK = usual
        print(f"{label}: warm starts move an RMSE by at most {moved.max():.4%} ({moved.idxmax()})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=["inference", "ranks", "ingredients", "warm"])
    parser.add_argument("--counts", metavar="FOLDER", help="the three files of nyc-taxi-daily")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dmfm.NonStationaryWarning)
    with TemporaryDirectory() as scratch, one_blas_thread():
        if options.section in ("inference", "ranks"):
            globals()[options.section]()
        elif options.counts:
            globals()[options.section](taxi_counts(options.counts, Path(scratch)))
        else:
            parser.error(f"{options.section} needs --counts")
