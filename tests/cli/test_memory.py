import resource
import subprocess
import sys
from functools import partial

import pytest
from helpers import trips


@pytest.mark.parametrize("megabytes", [120, 300, 500, 700, 900, 1100])
def test_a_lack_of_memory_is_named(cli, ingest, megabytes):
    trips(size=300_000).to_csv("t.csv")
    ingest()
    limit = partial(resource.setrlimit, resource.RLIMIT_AS, (megabytes * 10**6,) * 2)
    command = [sys.executable, "-m", "dmfm", "ingest", "s.toml", "--data-dir=other"]
    done = subprocess.run(command, preexec_fn=limit, capture_output=True, text=True, timeout=120)
    assert "Traceback" not in done.stderr
    if megabytes == 120 or done.returncode:
        assert done.returncode == 1 and "out of memory" in done.stderr
