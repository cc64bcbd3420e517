"""What each command does. Each returns the text to print, and imports only what it needs."""

import gc
import json
import os
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmfm.cli.prefect_settings import names_a_server
from dmfm.errors import InputError
from dmfm.runtime.progress import log

if TYPE_CHECKING:
    from dmfm.pipeline.run import Request
    from dmfm.pipeline.sequence import Outcome
    from dmfm.sources.listing import FetchMode

BACKTEST_FLAGS = ("last", "methods", "ranks", "horizon", "refit_every", "window")
FLOW_PARAMETERS = ("study", "data_dir", "reports_dir", "source", "offline", "discard_raw", "dask", "force")


def _request(options: Namespace, network: "FetchMode", **overrides: dict[str, Any]) -> "Request":
    from dmfm.pipeline.run import Request
    from dmfm.sources.listing import Access

    return Request(
        command="run" if options.command == "schedule" else options.command,
        argument=options.study,
        data_dir=Path(options.data_dir),
        reports_dir=Path(options.reports_dir),
        access=Access(options.source, "never" if options.offline else network, options.discard_raw),
        overrides=overrides,
        force=getattr(options, "force", False),
        as_of=getattr(options, "as_of", None),
    )


def _execute(request: "Request") -> "Outcome":
    from dmfm.pipeline.sequence import execute

    return execute(request)


def ingest(options: Namespace) -> str:
    outcome = _execute(_request(options, "check"))
    panel = outcome.dataset.panel
    simulated = ", simulated" if panel.provenance.simulated else ""
    lines = [f"Series: {outcome.run.series_path} ({' x '.join(map(str, panel.counts.shape))}){simulated}"]
    if rows := panel.provenance.rows:
        lines += [f"{rows.read:>15,} rows read", f"{rows.kept:>15,} kept"]
        lines += [f"{count:>15,} dropped: {reason}" for reason, count in rows.dropped.items()]
    return "\n".join(lines)


def backtest(options: Namespace) -> str:
    settings = {key: getattr(options, key) for key in BACKTEST_FLAGS}
    outcome = _execute(_request(options, "if missing", backtest=settings))
    return f"{outcome.table}\n\nReport: {outcome.run.report_folder / 'index.html'}"


def forecast(options: Namespace) -> str:
    from dmfm.report.terminal import forecast_as_text

    settings = {"horizon": options.horizon, "method": options.method}
    run = _execute(_request(options, "if new", forecast=settings)).run
    folder = run.as_of_folder if options.as_of else run.report_folder
    totals = forecast_as_text(run.study, folder)
    if options.as_of:
        return f"{totals}\n\nNothing is published. The files are in {folder}"
    routes, places, page = (folder / name for name in ("forecast.csv", "places.csv", "index.html"))
    return f"{totals}\n\nEach route, with intervals: {routes}\nEach place: {places}\nReport: {page}"


def run(options: Namespace) -> str:
    """Run the flow. With no Prefect server configured, a run that has nothing to do does not start one."""
    from dmfm.pipeline.run import NotIdle

    options.source = options.source or os.environ.get("DMFM_SOURCE")
    request, has_server, table = _request(options, "check"), names_a_server(), ""
    with suppress(NotIdle):
        table = "" if has_server else _execute(replace(request, idle_only=True)).table
    table = table or _as_a_flow(options, request, has_server)
    from dmfm.report.terminal import run_as_text

    done = request.with_study()
    return (
        f"{run_as_text(done.study, done.report_folder, table)}\n\nReport: {done.report_folder / 'index.html'}"
    )


def _as_a_flow(options: Namespace, request: "Request", has_server: bool) -> str:
    from dmfm.flows.servers.processes import OwnServer, start_watchdog, use_temporary_database
    from dmfm.pipeline.guard import guard

    with guard(request):  # for what fails before the flow has started
        parameters = _flow_parameters(options)
        start_watchdog()
        if not has_server:
            use_temporary_database()
        # Workers on other machines could not reach a server of ours, and must be free to start their own.
        own = None if has_server or options.dask else OwnServer.temporary()
        gc.disable()  # what the imports create is kept to the end, so collecting garbage only slows them
        running = import_module("dmfm.flows.servers.running")
        import_module("dmfm.report.figures")  # now, while the server is still starting
        gc.freeze()
        gc.enable()
        settings = running.connect(own)
    return running.run_once(parameters, settings)


def _flow_parameters(options: Namespace) -> dict[str, Any]:
    from dmfm.sources.addresses import redact

    if options.dask and not find_spec("prefect_dask"):
        raise InputError('--dask needs the dask extra: pip install ".[dask]"')
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    parameters = {key: getattr(options, key) for key in FLOW_PARAMETERS}
    if options.source and redact(options.source) != options.source:
        # Prefect stores and shows a flow's parameters, so an address with a secret travels apart.
        os.environ["DMFM_SOURCE"] = parameters.pop("source")
    return parameters


def schedule(options: Namespace) -> str:
    from dmfm.flows.servers.processes import start_watchdog
    from dmfm.pipeline.sequence import validate

    validate(planned := _request(options, "check").with_study())
    if planned.study.checks.max_age_days is None:
        log.warning("the study has no max_age_days in [checks], so a feed that stops will hold nothing")
    parameters = _flow_parameters(options)
    start_watchdog()
    from dmfm.flows.servers.running import run_on_schedule

    run_on_schedule(planned, parameters, options.cron, options.timezone)
    return "The schedule is stopped."


def status(options: Namespace) -> str:
    from dmfm.publish.status import STATUS, read_status
    from dmfm.study.files import load_study, study_name

    folder = Path(options.reports_dir, study_name(options.study))
    if not (folder / STATUS).exists():
        load_study(options.study)  # a mistyped study is an error, and not one that has never run
    found = read_status(folder)
    return (
        json.dumps(found.as_record(), indent=1, ensure_ascii=False)
        if options.json
        else found.as_text(folder.name)
    )


def export(options: Namespace) -> str:
    from dmfm.pipeline.run import Request
    from dmfm.pipeline.sums import export_forecast
    from dmfm.study.keys import SumSettings

    request = Request(
        argument=options.study, data_dir=Path(options.data_dir), reports_dir=Path(options.reports_dir)
    )
    flags = {key: getattr(options, key) for key in SumSettings.model_fields}
    return export_forecast(request.with_study(), options.sum, flags, options.output)


def init(options: Namespace) -> str:
    from dmfm.cli.initialise import write_study

    return write_study(options)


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
