"""The names of each release still work. These tests stay for good."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def today():
    return json.loads(subprocess.check_output([sys.executable, HERE / "surface.py"]))


def accepts(today, released):
    """Whether every call with the released arguments fits today's: new ones are optional, and come last."""
    positional = [name.rstrip("=") for name in released if name[0] != "*"]
    required = {name.lstrip("*") for name in today if name[-1] != "="}
    return (
        [name.rstrip("=") for name in today[: len(positional)]] == positional
        and {name.strip("*=") for name in released} <= {name.strip("*=") for name in today}
        and required <= {name.lstrip("*") for name in released}
    )


@pytest.mark.parametrize("release", ["7651efc", "6675d5b"])
def test_every_name_argument_flag_and_key_is_still_there(today, release):
    released = json.loads((HERE / release / "written/surface.json").read_text("utf-8"))
    assert len(released) > 300 and not accepts(["a", "b"], ["a"]) and not accepts(["*b="], ["*a="])
    assert not [
        name for name, taken in released.items() if name not in today or not accepts(today[name], taken)
    ]
