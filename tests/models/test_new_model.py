"""Follow the architecture page in a copy of the project, and see that the new model needs nothing more."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import blocks

import dmfm

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs/architecture.md"


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_one_module_and_one_line(cli, counts):
    for folder in ("dmfm", "sql", "tests"):
        shutil.copytree(ROOT / folder, folder)
    shutil.copy(ROOT / "pyproject.toml", ".")
    Path("dmfm/models/reverting.py").write_text(blocks(PAGE, "python")[0])
    registry, line = Path("dmfm/models/registry.py"), blocks(PAGE, "text")[1]
    text = registry.read_text().replace("    **PAPER_METHODS,\n", f"    **PAPER_METHODS,\n    {line}")
    registry.write_text(
        text.replace("\nfrom dmfm", "\nfrom dmfm.models.reverting import Reverting\nfrom dmfm", 1)
    )

    tests = ["tests/models/test_contract.py", "tests/evaluation/test_leaks.py"]
    passed = python("-m", "pytest", "-v", *tests, "-k", "Reverting")
    for name in ("test_fit_forecast_update_and_save", "test_forecasts_and_intervals_use_only_the_past"):
        assert any(name in line and "PASSED" in line for line in passed.splitlines())

    np.savez("y.npz", values=counts(200)[0])
    python("-m", "dmfm", "backtest", "y.npz", "--methods=Reverting")
    assert 0.9 < pd.read_csv("reports/y/rmse.csv", index_col=0).coverage_95["Reverting"] < 1


def test_a_class_outside_the_package_is_saved_and_loaded_too(cli):
    program = blocks(PAGE, "python")[0] + "import dmfm\n"
    python("-c", program + "Reverting(span=3).fit(np.arange(40).reshape(10, 2, 2)).save('fit.npz')")
    assert python("-c", program + "print(dmfm.load('fit.npz').forecast().mean[0, 0, 0])") == "34.0\n"


def test_a_fifth_member_is_one_file_and_one_line(cli, counts):
    y, days = counts()
    (before := dmfm.DMFMX().fit(y, times=days)).save("four.npz")
    shutil.copytree(ROOT / "dmfm", "dmfm")
    members = Path("dmfm/models/dmfmx/members")
    (members / "capped.py").write_text(blocks(PAGE, "python")[1])
    listed = members / "__init__.py"
    listed.write_text(re.sub(r"(?m)^MEMBERS = .*\n", blocks(PAGE, "text")[2], listed.read_text()))
    program = """if True:
        import dmfm, numpy as np
        four = dmfm.load("four.npz")
        (five := four.refit(four._history)).save("five.npz")
        np.save("means.npy", [fit.forecast(3).mean for fit in (four, five, dmfm.load("five.npz"))])
        print(*five.weights().columns)
    """
    assert python("-c", program) == "tracker factors latest plain capped\n"
    four, five, loaded = np.load("means.npy")
    assert (four == before.forecast(3).mean).all() and (five == loaded).all() and (five != four).any()
