"""Writing a report and its manifest all at once, so that a failure leaves the last report whole."""

import platform
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from time import perf_counter

from dmfm import __version__
from dmfm.publish.status import Status
from dmfm.report import forecasts, tables
from dmfm.report.content import ReportContent
from dmfm.report.page.comparison import Comparison
from dmfm.report.page.notice import PAGE, write_with_notice
from dmfm.report.page.writing import Page
from dmfm.runtime.files import DamagedFile, as_record, checksum, load_json, save_json
from dmfm.runtime.folders import staged
from dmfm.sources.addresses import redact
from dmfm.study.keys import Study

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "duckdb", "prefect", "matplotlib", "holidays")


@dataclass(frozen=True)
class BacktestSummary:
    last: int
    ranks: tuple[int, ...]
    until: str
    rmse_counts: dict[str, float]
    notes: dict[str, str]


@dataclass(frozen=True)
class Manifest:
    """The part of manifest.json that later runs read back."""

    simulated: bool
    backtest: BacktestSummary
    table: str
    outputs: dict[str, str]  # each file's checksum
    key: str
    comparison: Comparison | None = None  # the first release did not keep it


def read_manifest(folder: Path) -> Manifest | None:
    try:
        return as_record(Manifest, load_json(folder / MANIFEST, FORMAT_VERSION))
    except DamagedFile:
        return None


def current_manifest(folder: Path, key: str) -> Manifest | None:
    """Return the report's manifest if its files are intact and its inputs' hash is `key`, or else None."""
    manifest = read_manifest(folder)
    if not manifest or manifest.key != key:
        return None
    files = ((folder / name, digest) for name, digest in manifest.outputs.items())
    return manifest if all(path.is_file() and checksum(path) == digest for path, digest in files) else None


def publish(content: ReportContent, page: Page, key: str, timings: dict[str, float]) -> Manifest:
    """Write the report's tables, figures, page and manifest to the page's folder; return the manifest.

    `key` is the hash of the report's inputs, and `timings` gives the seconds that each stage took.
    """
    from dmfm.report.figures import write_figures  # matplotlib is slow to load

    folder, started, previous = page.folder, perf_counter(), read_manifest(page.folder)
    with staged(folder) as stage:
        (stage / "rmse.csv").write_text(tables.as_csv(content), encoding="utf-8")
        (stage / "rmse.md").write_text(tables.as_markdown(content), encoding="utf-8")
        (stage / "rmse.tex").write_text(tables.as_latex(content), encoding="utf-8")
        forecasts.write_backtest(content, stage / "forecasts.parquet")
        comparison = Comparison.of(content, write_figures(content, page.geography, stage))
        replace(page, comparison=comparison, backtest_folder=stage).write(stage / PAGE)
        manifest = replace(_manifest(content, stage, folder, key), comparison=comparison)
        description = _description(content, timings | {"report": perf_counter() - started})
        save_json(stage / MANIFEST, FORMAT_VERSION, description | asdict(manifest))
    for figure in folder.glob("figures/*"):
        if previous and f"figures/{figure.name}" in previous.outputs.keys() - manifest.outputs.keys():
            figure.unlink()
    return manifest


def renew_page(page: Page) -> None:
    """Rewrite index.html with the last backtest's results."""
    manifest = read_manifest(page.folder)
    _replace_page(page.folder, replace(page, comparison=_comparison_in(manifest) if manifest else None).write)


def show_failure(folder: Path, status: Status) -> None:
    """Put the status's reasons at the top of the page that is in the folder."""
    _replace_page(folder, partial(write_with_notice, folder / PAGE, status))


def _replace_page(folder: Path, write: Callable[[Path], None]) -> None:
    """Replace index.html, and update the checksums in the manifest."""
    manifest = read_manifest(folder)
    with staged(folder) as stage:
        write(stage / PAGE)
        if manifest:
            renewed = [stage / PAGE, *(folder / name for name in forecasts.FORECAST_FILES)]
            outputs = manifest.outputs | {path.name: checksum(path) for path in renewed if path.exists()}
            if outputs != manifest.outputs:  # the figures may be behind, so the next report is made afresh
                stored = load_json(folder / MANIFEST, FORMAT_VERSION) | {"outputs": outputs, "key": ""}
                save_json(stage / MANIFEST, FORMAT_VERSION, stored)


def _comparison_in(manifest: Manifest) -> Comparison:
    figures = [Path(name).stem for name in manifest.outputs if name.startswith("figures/")]
    return manifest.comparison or Comparison(
        text=manifest.table, captions={name: name for name in figures}, until=manifest.backtest.until
    )


def _manifest(content: ReportContent, stage: Path, folder: Path, key: str) -> Manifest:
    result, files = content.result, filter(Path.is_file, sorted(stage.rglob("*")))
    outputs = {path.relative_to(stage).as_posix(): checksum(path) for path in files}
    if content.forecast:  # the forecast stage has put these in place
        outputs |= {
            name: checksum(folder / name) for name in forecasts.FORECAST_FILES if (folder / name).exists()
        }
    backtest = BacktestSummary(
        last=len(result.actual),
        ranks=result.ranks,
        until=content.format(content.times[-1:])[0],
        rmse_counts=result.scores["rmse_counts"].dropna().to_dict(),
        notes=result.notes,
    )
    table = tables.as_text(content)
    return Manifest(simulated=content.simulated, backtest=backtest, table=table, outputs=outputs, key=key)


def _description(content: ReportContent, timings: dict[str, float]) -> dict[str, object]:
    """Return the part of manifest.json that is written for people, and never read back."""
    panel, libraries = content.panel, {name: version(name) for name in LIBRARIES}
    return {
        "data": content.statement(),
        "study": without_secrets(content.study),
        "series": {"shape": panel.counts.shape, "origins": panel.origins, "destinations": panel.destinations},
        **panel.provenance.as_record(),
        "warnings": content.warnings,
        "versions": {"dmfm": __version__, "python": platform.python_version(), **libraries},
        "timings": {step: round(seconds, 2) for step, seconds in timings.items()},
    }


def without_secrets(study: Study) -> dict[str, object]:
    table = study.model_dump(mode="json")
    for section, key in (
        ("source", "url"),
        ("source", "zones"),
        ("source", "stations"),
        ("report", "shapes"),
    ):
        table[section][key] = table[section][key] and redact(table[section][key])
    for section in filter(None, (table["source"], table["publish"])):
        section["database"] = section["database"] and redact(section["database"])
    for section, key in (("regressors", "url"), ("events", "file"), ("stock", "file"), ("stock", "gbfs")):
        if table[section] and table[section][key]:
            table[section][key] = redact(table[section][key])
    if study.regressors:
        table["regressors"]["file"] = list(map(redact, study.regressors.file))
    table["source"]["files"] = [redact(pattern) for pattern in study.source.files]
    table["source"]["headers"] = list(study.source.headers)
    return table
