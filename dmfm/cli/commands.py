"""What each command does; it returns the text to print. Each imports only what it needs."""

import gc
import json
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmfm.cli.prefect_settings import names_a_server
from dmfm.errors import InputError
from dmfm.study import builtin

if TYPE_CHECKING:
    from dmfm.checks.freshness import Dataset
    from dmfm.pipeline.run import Run
    from dmfm.sources.listing import Network

BACKTEST_FLAGS = ("last", "methods", "ranks", "horizon", "refit_every", "window")


@contextmanager
def _ingested(
    options: Namespace, network: "Network", **overrides: dict[str, Any]
) -> Iterator[tuple["Run", "Dataset"]]:
    """A run that holds its store, and its panel."""
    from dmfm.pipeline.ingest import tally_files
    from dmfm.pipeline.run import Run
    from dmfm.pipeline.series import build_dataset
    from dmfm.runtime.folders import locked
    from dmfm.sources.listing import Access
    from dmfm.study.files import load_study

    study = load_study(options.study, **overrides)
    if overrides:
        from dmfm.pipeline.preflight import check_study

        check_study(study)
    flags = tuple(
        f"--{key.replace('_', '-')}={','.join(map(str, value)) if isinstance(value, tuple) else value}"
        for key, value in overrides.get("backtest", {}).items()
        if value is not None
    )
    access = Access(options.source, "never" if options.offline else network, options.discard_raw)
    run = Run(
        study,
        Path(options.data_dir),
        Path(options.reports_dir),
        access,
        flags,
        options.command,
        options.command == "forecast" and options.force,
    )
    with locked(run.store.folder):
        with run.failure_shown_in_status():
            panel = build_dataset(run, tally_files(run))
        yield run, panel


def ingest(options: Namespace) -> str:
    with _ingested(options, "check") as (run, dataset):
        panel = dataset.panel
        simulated = ", simulated" if panel.provenance.simulated else ""
        lines = [f"Series: {run.series_path} ({' x '.join(map(str, panel.values.shape))}){simulated}"]
    if rows := panel.provenance.rows:
        lines += [f"{rows.read:>15,} rows read", f"{rows.kept:>15,} kept"]
        lines += [f"{count:>15,} dropped: {reason}" for reason, count in rows.dropped.items()]
    return "\n".join(lines)


def backtest(options: Namespace) -> str:
    from dmfm.pipeline.backtest import backtest_dataset
    from dmfm.pipeline.report import write_report

    settings = {key: getattr(options, key) for key in BACKTEST_FLAGS}
    with _ingested(options, "if missing", backtest=settings) as (run, panel):
        backtest_dataset(run, panel)
        table = write_report(run, panel)
    return f"{table}\n\nReport: {run.report_folder / 'index.html'}"


def forecast(options: Namespace) -> str:
    from dmfm.pipeline.forecast import forecast_dataset
    from dmfm.pipeline.report import renew_page
    from dmfm.report.content import LabelledPanel

    settings = {"horizon": options.horizon, "method": options.method}
    with _ingested(options, "if new", forecast=settings) as (run, panel):
        try:
            totals = forecast_dataset(run, panel)
        finally:
            renew_page(run, LabelledPanel(run.study, panel.panel, panel.names))
    table, page = run.report_folder / "forecast.csv", run.report_folder / "index.html"
    return f"{totals}\n\nEach route, with intervals: {table}\nReport: {page}"


def _flow_parameters(options: Namespace) -> dict[str, Any]:
    """Check what can be checked before Prefect starts, and keep its internals off the terminal."""
    from dmfm.pipeline.preflight import check_study
    from dmfm.sources.addresses import redact
    from dmfm.study.files import load_study

    check_study(load_study(options.study))
    if options.dask and not find_spec("prefect_dask"):
        raise InputError('--dask needs the dask extra: pip install ".[dask]"')
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    parameters = {
        key: getattr(options, key)
        for key in ("study", "data_dir", "reports_dir", "source", "offline", "discard_raw", "dask", "force")
    }
    if options.source and redact(options.source) != options.source:
        # Prefect stores and shows a flow's parameters, so an address with a secret travels apart.
        os.environ["DMFM_SOURCE"] = parameters.pop("source")
    return parameters


def run(options: Namespace) -> str:
    from dmfm.pipeline.run import Run
    from dmfm.sources.listing import Access
    from dmfm.study.files import load_study

    parameters, study = _flow_parameters(options), load_study(options.study)
    source = options.source or os.environ.get("DMFM_SOURCE")
    access = Access(source, "never" if options.offline else "check", options.discard_raw)
    early = Run(
        study, Path(options.data_dir), Path(options.reports_dir), access, command="run", force=options.force
    )
    has_server = names_a_server()
    table = (None if has_server else _without_prefect(early)) or _as_a_flow(parameters, has_server)
    return f"{table}\n\nReport: {early.report_folder / 'index.html'}"


def _as_a_flow(parameters: dict[str, Any], has_server: bool) -> str:
    from dmfm.flows.servers.processes import OwnServer, start_watchdog

    start_watchdog()
    # Workers on other machines could not reach a server of ours, and must be free to start their own.
    own = None if has_server or parameters["dask"] else OwnServer.temporary()
    with _lasting_imports():
        from dmfm.flows.servers.running import run_once

        import_module("dmfm.report.figures")  # now, while the server is still starting
    return run_once(parameters, own)


@contextmanager
def _lasting_imports() -> Iterator[None]:
    """What they make is kept to the end, so the garbage collector need never look at it."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _without_prefect(run: "Run") -> str | None:
    """Finish a run that has nothing new, and fail one that cannot reach its files. None if there is work."""
    from dmfm.pipeline.idle import run_if_idle
    from dmfm.pipeline.ingest import first_contact

    if run.store.backtest.exists():
        return run_if_idle(run)
    if run.access.network != "never":
        with run.failure_shown_in_status():
            first_contact(run)
    return None


def schedule(options: Namespace) -> str:
    parameters = _flow_parameters(options)
    from dmfm.flows.servers.processes import start_watchdog
    from dmfm.flows.servers.running import run_on_schedule

    start_watchdog()
    run_on_schedule(parameters, options.cron, options.timezone)
    return "The schedule is stopped."


def status(options: Namespace) -> str:
    from dmfm.publish.status import read_status
    from dmfm.study.files import load_study

    name = load_study(options.study).name
    found = read_status(Path(options.reports_dir, name))
    return (
        json.dumps(found.as_record(), indent=1, ensure_ascii=False) if options.json else found.as_text(name)
    )


def init(options: Namespace) -> str:
    if bool(options.files) == bool(options.built_in):
        raise InputError("give init either some files or --from NAME")
    if options.built_in:
        return builtin.text(options.built_in).rstrip()
    from dmfm.init.propose import propose_study

    # Paths in a study are relative to it, so find out where the shell is saving it, if that can be known.
    saved_as = Path("/dev/stdout").resolve()
    folder = saved_as.parent if saved_as.is_file() else Path.cwd()
    return propose_study(options.files, folder, options.country, options.timezone).rstrip()


def simulate(options: Namespace) -> str:
    from dmfm.evaluation.simulation import Design, run_simulation
    from dmfm.report.simulation import write_simulation
    from dmfm.runtime.folders import locked, staged

    design = Design(
        options.dimensions, options.ranks, options.length, options.rho, options.snrs, options.seed
    )
    runs = run_simulation(design, options.repetitions)
    shape, ranks = (" x ".join(map(str, sizes)) for sizes in (design.shape, design.ranks))
    title = f"Simulated: d = {shape}, r = {ranks}, T = {design.length}, rho = {design.rho:g}, "
    title += f"{options.repetitions} repetitions, seed {design.seed}"
    with locked(folder := Path(options.reports_dir, "simulation")), staged(folder) as stage:
        verdicts = write_simulation(runs, stage, title)
    return f"{verdicts}\n\nFigures and their numbers: {folder}"
