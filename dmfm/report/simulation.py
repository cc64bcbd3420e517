"""The paper's three simulation figures, their numbers, and whether each of its claims holds."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dmfm.figures.drawing import BLUE, GREEN, GREY, ORANGE, canvas, house_style, save

COLOURS = {"LSE": BLUE, "L2E": ORANGE, "V.LSE": GREEN, "V.L2E": GREY, "L2E+ / LSE": BLUE}
QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}


def write_simulation(runs: pd.DataFrame, folder: Path, title: str) -> str:
    """Save the simulation's box plots as PNG and CSV; return text on which of the paper's claims hold.

    `runs` has a row for each snr, repetition and method, with its estimation `error` and prediction `pse`.
    """
    error = runs.pivot(index=["snr", "repetition"], columns="method", values="error")
    pse = runs.pivot(index=["snr", "repetition"], columns="method", values="pse").drop(index=np.inf)
    ratio = (pse["L2E+"] / pse["LSE"]).to_frame("L2E+ / LSE")
    panels = {
        "estimation": (np.log(error[["LSE", "L2E"]]), "log squared error of the transition"),
        "prediction": (np.log(pse[["LSE", "L2E", "V.LSE", "V.L2E"]]), "log prediction squared error"),
        "ratio": (ratio, "prediction squared error, L2E+ over LSE"),
    }
    with house_style():
        for name, (values, label) in panels.items():
            groups = values.rename_axis(columns="method").stack().groupby(["snr", "method"], sort=False)
            quantiles = {key: groups.quantile(q) for key, q in QUANTILES.items()}
            boxes = pd.DataFrame(quantiles | {"mean": groups.mean()})
            boxes.to_csv(folder / f"{name}.csv", float_format="%.4f", lineterminator="\n")
            figure, axes = canvas(3.8, width=8)
            _boxes(axes, boxes)
            axes.set_xlabel("signal-to-noise ratio (boxes: quartiles; whiskers: 5% and 95%)")
            axes.set(ylabel=label, title=title)
            if name == "ratio":
                axes.axhline(1, color=GREY, lw=0.7, zorder=0)
            else:
                figure.legend(loc="outside lower center", ncols=4)
            save(figure, folder / f"{name}.png")
    return _conclusions(error.groupby("snr").median().drop(index=np.inf), pse.groupby("snr").mean(), title)


def _boxes(axes: Axes, boxes: pd.DataFrame) -> None:
    methods, snrs = boxes.index.unique("method"), boxes.index.unique("snr")
    width = 0.75 / len(methods)
    for index, method in enumerate(methods):
        own: Any = boxes.xs(method, level="method")
        x = np.arange(len(snrs)) + (index - (len(methods) - 1) / 2) * width
        axes.vlines(x, own.q05, own.q95, color=COLOURS[method], lw=0.8)
        axes.bar(x, own.q75 - own.q25, 0.85 * width, own.q25, color=COLOURS[method], label=method)
        axes.hlines(own["median"], x - 0.42 * width, x + 0.42 * width, color="black", lw=1)
        if np.inf in snrs:
            oracle = own["median"][np.inf]
            axes.axhline(oracle, color=COLOURS[method], ls="--", lw=0.8, label=f"oracle {method}")
    axes.use_sticky_edges = False
    axes.set_xticks(range(len(snrs)), [f"{snr:g}".replace("inf", "\u221e") for snr in snrs])


def _conclusions(error: pd.DataFrame, pse: pd.DataFrame, title: str) -> str:
    estimation, prediction = error["L2E"] / error["LSE"], pse["L2E+"] / pse["LSE"]
    table = pd.DataFrame({
        "median error, L2E / LSE": estimation,
        "mean PSE, L2E / LSE": pse["L2E"] / pse["LSE"],
        "mean PSE, L2E+ / LSE": prediction,
    })  # fmt: skip
    claims = {
        "L2E estimates better at SNR 1 to 2": estimation.loc[1.0:2.0] < 1,
        "LSE estimates better at SNR 8 and above": estimation.loc[8.0:] > 1,
        "L2E+ forecasts at least as well as LSE at SNR 1 to 4": prediction.loc[1.0:4.0] <= 1,
    }
    lines = [title, "", table.reset_index().to_string(index=False, float_format="{:.3g}".format), ""]
    for claim, holds in claims.items():
        failures = ", ".join(f"{snr:g}" for snr in holds.index[~holds])
        outcome = "not tested" if holds.empty else f"fails at SNR {failures}" if failures else "holds"
        lines.append(f"{claim}: {outcome}")
    return "\n".join(lines)
