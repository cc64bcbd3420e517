"""The members whose forecasts DMFMX combines. Each is a module of this package, and is named in MEMBERS."""

from importlib import import_module
from typing import Protocol, cast

from dmfm.arrays import Array
from dmfm.models.dmfmx.step import Step

MEMBERS = ("tracker", "factors", "latest", "plain")


class Member(Protocol):
    """The interface of a module that supplies one of DMFMX's forecasts. docs/architecture.md has an example.

    One with parameters of its own also has `learn(history, constants)`, which returns a dictionary of arrays.
    They are saved with the fit, and `forecast` finds them in `step.learned.by_member`, under its name.

    Attributes
    ----------
    PRIOR : its weight before there are any errors to go by, relative to the other members'
    """

    PRIOR: float

    def forecast(self, step: Step) -> Array:
        """Return the (cutoffs, cells) forecasts of one step, each from the periods before its cutoff."""


def member(name: str) -> Member:
    """Return the module of one of the MEMBERS."""
    return cast(Member, import_module(f"{__name__}.{name}"))
