"""Prefect flows and tasks. They only wrap the plain functions in dmfm.pipeline."""

from typing import TYPE_CHECKING, Any

from dmfm.flows.environment import prepare

if TYPE_CHECKING:
    from dmfm.flows.study import run_study

__all__ = ["run_study"]

prepare()


def __getattr__(name: str) -> Any:
    """Import the flow on first use. Prefect takes seconds to load, and our server can start meanwhile."""
    if name != "run_study":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dmfm.flows.study import run_study

    return run_study
