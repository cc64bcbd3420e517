"""Time a process, watch its memory, and print a row of the table."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil


class Measure(NamedTuple):
    seconds: float
    gigabytes: float


def measure(*arguments: object, whole: bool = False, folder: Path | None = None) -> Measure:
    """Memory is summed over the process and its children. `whole` times the process, start-up included."""
    started, peak = time.perf_counter(), 0
    command = [sys.executable, *map(str, arguments)]
    process = psutil.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    while True:
        with suppress(psutil.Error):
            peak = max(peak, sum(member.memory_info().rss for member in [process, *process.children()]))
        with suppress(subprocess.TimeoutExpired):
            output, errors = process.communicate(timeout=0.2)
            break
    if process.returncode:
        sys.exit(errors)
    return Measure(time.perf_counter() - started if whole else float(output), peak / 1e9)


def contest(*arguments: object, repeats: int = 1, whole: bool = False) -> Measure:
    script = Path(__file__).with_name("contestants.py")
    return sorted(measure(script, *arguments, whole=whole) for _ in range(repeats))[repeats // 2]


def show(label: str, result: Measure, remark: str = "") -> Measure:
    print(f"| {label} | {result.seconds:.2f} | {result.gigabytes:.2f} | {remark} |", flush=True)
    return result
