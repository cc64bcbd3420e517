"""Prefect flows and tasks. They only wrap the plain functions in dmfm.pipeline."""

from dmfm.flows.environment import prepare

prepare()

from dmfm.flows.study import run_study  # noqa: E402

__all__ = ["run_study"]
