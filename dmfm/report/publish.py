"""Put a report in place, with its manifest and a line of history. A failure leaves the last one whole."""

import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

from dmfm import __version__
from dmfm.files import UNFINISHED, atomic, check_version, checksum, load_json, move_into_place, save_json
from dmfm.report import forecasts, tables
from dmfm.report.findings import Findings

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "duckdb", "prefect", "matplotlib", "holidays")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A folder to write in. Its files replace those in `folder` only once all are written."""
    with TemporaryDirectory(prefix=UNFINISHED, dir=folder) as temporary:
        stage = Path(temporary)
        try:
            yield stage
        except OSError as error:
            error.filename = str(folder)
            raise
        # The manifest vouches for the rest, so it goes last.
        for draft in sorted(filter(Path.is_file, stage.rglob("*")), key=lambda path: path.name == MANIFEST):
            (path := folder / draft.relative_to(stage)).parent.mkdir(exist_ok=True)
            move_into_place(draft, path)


def read_manifest(folder: Path) -> dict[str, Any]:
    return load_json(folder / MANIFEST, FORMAT_VERSION)


def is_published(folder: Path, key: str) -> bool:
    manifest = read_manifest(folder)
    return manifest.get("key") == key and all(
        (folder / name).is_file() and checksum(folder / name) == digest
        for name, digest in manifest["outputs"].items()
    )


def publish(
    findings: Findings, folder: Path, key: str, study: dict[str, Any], timings: dict[str, float]
) -> None:
    from dmfm.report.page import write_page

    started, before = perf_counter(), read_manifest(folder).get("outputs", {})
    with staged(folder) as stage:
        (stage / "rmse.csv").write_text(tables.as_csv(findings), encoding="utf-8")
        (stage / "rmse.md").write_text(tables.as_markdown(findings), encoding="utf-8")
        forecasts.write_backtest(findings, stage / "forecasts.parquet")
        if findings.outlook:
            forecasts.write_outlook(findings, findings.outlook, stage)
        write_page(findings, stage)
        outputs = {
            p.relative_to(stage).as_posix(): checksum(p) for p in sorted(stage.rglob("*")) if p.is_file()
        }
        panel, scores = findings.panel, findings.result.scores
        manifest = {
            "data": findings.statement(),
            "study": study,
            "series": {
                "shape": panel.values.shape,
                "origins": panel.origins,
                "destinations": panel.destinations,
            },
            **asdict(panel.provenance),
            "warnings": findings.warnings,
            "backtest": {
                "last": len(findings.result.actual),
                "ranks": findings.result.ranks,
                "until": findings.format(findings.times[-1:])[0],
                "rmse_counts": scores["rmse_counts"].dropna().to_dict(),
                "notes": findings.result.notes,
            },
            "versions": {"dmfm": __version__, "python": platform.python_version()}
            | {n: version(n) for n in LIBRARIES},
            "timings": {
                step: round(s, 2) for step, s in (timings | {"report": perf_counter() - started}).items()
            },
            "table": tables.as_text(findings),
            "outputs": outputs,
            "key": key,
        }
        save_json(stage / MANIFEST, FORMAT_VERSION, manifest)
    for figure in folder.glob("figures/*.png"):
        if (name := f"figures/{figure.name}") in before and name not in outputs:
            figure.unlink()


def add_to_history(folder: Path, changed: bool) -> None:
    manifest, path = read_manifest(folder), folder / "history.jsonl"
    lines = path.read_bytes().splitlines() if path.exists() else []
    with suppress(json.JSONDecodeError, UnicodeDecodeError, IndexError, KeyError, TypeError):
        check_version(path, json.loads(lines[-1])["format_version"], FORMAT_VERSION)
    entry = {"format_version": FORMAT_VERSION, "finished": datetime.now(UTC).isoformat(timespec="seconds")}
    entry |= {"changed": changed, "simulated": manifest.get("simulated", False)}
    entry |= {key: manifest["backtest"][key] for key in ("until", "last", "rmse_counts")}
    with atomic(path) as draft:
        draft.write_bytes(b"\n".join([*lines, json.dumps(entry).encode(), b""]))
