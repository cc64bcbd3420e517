"""Forecast matrix time series with the Dynamic Matrix Factor Model. Arrays are (time, rows, columns)."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

__version__ = "0.2.0"

# In a checkout, dmfm.flows and dmfm.sql lie beside this package, not in it.
if (_root := Path(__file__).parents[1]).joinpath("sql", "tally.sql").exists():
    __path__.append(str(_root))

# Loaded on first use, so that the command line starts at once.
_HOMES = {
    "Backtest": "evaluation.result",
    "CountFit": "models.calibrated",
    "CountModel": "models.calibrated",
    "Diagnostics": "models.diagnostics",
    "DMFMXFit": "models.dmfmx.model",
    "Fit": "models.protocol",
    "Forecast": "forecast.forecast",
    "History": "series.history",
    "LinearFit": "models.linear.fit",
    "Model": "models.protocol",
    "Panel": "series.panel",
    "Simulation": "models.generator",
    "DMFM": "models.linear.specs",
    "DMFMX": "models.dmfmx.model",
    "MAR": "models.linear.specs",
    "ConvergenceWarning": "errors",
    "DataWarning": "errors",
    "NonStationaryWarning": "errors",
    "backtest": "evaluation.backtest",
    "estimate_loadings": "estimation.loadings",
    "load": "models.loading",
    "method": "models.registry",
    "select_ranks": "estimation.ranks",
    "simulate": "models.generator",
}
__all__ = [
    "DMFM",
    "DMFMX",
    "MAR",
    "Backtest",
    "ConvergenceWarning",
    "CountFit",
    "CountModel",
    "DMFMXFit",
    "DataWarning",
    "Diagnostics",
    "Fit",
    "Forecast",
    "History",
    "LinearFit",
    "Model",
    "NonStationaryWarning",
    "Panel",
    "Simulation",
    "backtest",
    "estimate_loadings",
    "load",
    "method",
    "select_ranks",
    "simulate",
]

if TYPE_CHECKING:
    from dmfm.errors import ConvergenceWarning, DataWarning, NonStationaryWarning
    from dmfm.estimation.loadings import estimate_loadings
    from dmfm.estimation.ranks import select_ranks
    from dmfm.evaluation.backtest import backtest
    from dmfm.evaluation.result import Backtest
    from dmfm.forecast.forecast import Forecast
    from dmfm.models.calibrated import CountFit, CountModel
    from dmfm.models.diagnostics import Diagnostics
    from dmfm.models.dmfmx.model import DMFMX, DMFMXFit
    from dmfm.models.generator import Simulation, simulate
    from dmfm.models.linear.fit import LinearFit
    from dmfm.models.linear.specs import DMFM, MAR
    from dmfm.models.loading import load
    from dmfm.models.protocol import Fit, Model
    from dmfm.models.registry import method
    from dmfm.series.history import History
    from dmfm.series.panel import Panel


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'dmfm' has no attribute {name!r}")
    return getattr(import_module(f"dmfm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
