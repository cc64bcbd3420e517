"""Prefect flows and tasks. They only wrap the plain functions in dmfm.pipeline."""

import os

# Prefect reads these on import, and servers started from here inherit them.
for _name, _value in {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180",  # the default 20 is too few on a busy machine
}.items():
    os.environ.setdefault(_name, _value)

from dmfm.flows.study import run_study  # noqa: E402

__all__ = ["run_study"]
