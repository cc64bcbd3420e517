"""Finding or fetching the files that a study names besides its trips: zones, stations and regressors."""

import re
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from dmfm.errors import HostError, InputError
from dmfm.ingest.recipe import Zoning
from dmfm.ingest.side_files import gbfs_feeds, read_stations
from dmfm.pipeline.run import Run
from dmfm.runtime.files import fingerprint
from dmfm.runtime.progress import log, untracked
from dmfm.series.panel import Panel
from dmfm.sources.addresses import Address, is_url, mirrored, redact, url_path
from dmfm.sources.downloads import transport_for

MOST_RETRIES = 2  # for a map
Fetch = Callable[[Run, str, str, Path], None]  # from the kind of table and its address, to a path


def find_attachment(run: Run, place: str) -> Path:
    """Return a local path for a file or URL. A URL is looked for under --source, and downloaded only once."""
    if not is_url(place):
        if not (path := run.study.path(place)).is_file():
            raise InputError(f"{place} does not exist; paths are relative to the study file")
        return path
    base, name = run.access.source, url_path(place).rpartition("/")[2] or "attachment"
    locations = mirrored(Address(place, name, None), base) if base else [place]
    stored = run.store.downloads.folder / _stored_name(redact(place))
    if run.access.network == "never" and not stored.exists():
        stored = stored.with_name(name)  # as the first two releases stored it
    if is_url(locations[0]) and not stored.exists() and run.access.network == "never":
        raise InputError(f"{name} is not stored")
    for location in [] if is_url(locations[0]) and stored.exists() else locations:
        transport = transport_for(location, run.study.source)
        if transport.version(location):
            return transport.fetch(location, stored, untracked).path
    if not stored.exists():
        cause = f"{name} is not in the source folder" if base else f"{redact(place)} could not be fetched"
        raise InputError(cause)
    return stored


def zoning_of(run: Run) -> Zoning | None:
    source = run.study.source
    if not (source.zones or source.grid):
        return None
    from dmfm.ingest.geography import Grid, Polygons, read_zones  # their libraries are slow to load

    if source.zones:
        return Polygons(read_zones(find_attachment(run, source.zones), source.zone_id))
    return Grid(source.grid or 0)


def zones_of_stations(run: Run, zoning: Zoning | None) -> dict[str, str] | None:
    """Return each station's zone, or None if the study does not pool its stations."""
    if not zoning or run.study.source.has_coordinates or not (path := stations_file(run)):
        return None
    stations = read_stations(run.study, path)
    codes = zoning.placer()(stations.longitudes, stations.latitudes).tolist()
    return {station: zoning.label(code) for station, code in zip(stations.ids, codes) if code >= 0}


def find_shapes(run: Run, panel: Panel) -> Path | str:
    """Return the file of zones for the map, or the reason why there is none, since a map must not fail a run.

    If the series came from --source, the study's own host is not asked.
    """
    source = run.study.source
    if not (place := run.study.report.shapes or source.zones):
        return "the study names no shapefile"
    impatient = source.model_copy(update={"retries": min(source.retries, MOST_RETRIES)})
    run = replace(run, study=run.study.model_copy(update={"source": impatient}))
    if any(file.replaced for file in panel.provenance.inputs) and not run.access.source:
        run = replace(run, access=replace(run.access, network="never"))
    try:
        return find_attachment(run, place)
    except InputError as error:
        return str(error)
    except HostError:
        return f"{redact(place)} could not be fetched"


def side_file(run: Run, kind: str, place: str) -> Path:
    """Return the path of a table that may change, or of its last copy if the `place` is an address."""
    return _stored(run, kind, place) if is_url(place) else run.study.path(place)


def stations_file(run: Run) -> Path | None:
    return side_file(run, "stations", place) if (place := run.study.source.stations) else None


def refresh_regressors(run: Run) -> str | None:
    """Fetch the regressors again, since a weather forecast changes. If that fails, return why."""
    urls = filter(is_url, run.study.regressors.tables if run.study.regressors else ())
    return "; ".join(filter(None, [_refresh(run, "regressors", url, _fetch_copy) for url in urls])) or None


def refresh_stations(run: Run) -> None:
    """Fetch a live list of stations again, since new ones open."""
    if place := run.study.source.stations:
        refreshed(run, "stations", place, _fetch_stations)


def refreshed(run: Run, kind: str, place: str, fetch: Fetch | None = None) -> Path:
    """Return the `side_file`, fetched again if it is remote. A failure only warns if there is a copy."""
    if is_url(place) and (failure := _refresh(run, kind, place, fetch or _fetch_copy)):
        log.warning("the %s could not be fetched, so the last copy is used: %s", kind, failure)
    return side_file(run, kind, place)


def _stored(run: Run, kind: str, url: str) -> Path:
    return run.store.folder / kind / _stored_name(url)


def _stored_name(url: str) -> str:
    name = re.sub(r"[^\w.-]", "_", url_path(url).rpartition("/")[2])[-60:]
    return f"{fingerprint(url)[:8]}-{name}"


def _refresh(run: Run, kind: str, url: str, fetch: Fetch) -> str | None:
    """Renew the stored copy of a table that changes. If that fails and there is a copy, return why."""
    stored = _stored(run, kind, url)
    if stored.exists() and run.access.network in ("if missing", "never"):
        return None
    if run.access.network == "never":
        raise InputError(f"the {kind} at {redact(url)} are not stored; run once without --offline")
    try:
        fetch(run, kind, url, draft := stored.with_name(f"new-{stored.name}"))
        draft.replace(stored)
    except (HostError, InputError) as error:
        if not stored.exists():
            raise
        return str(error)
    return None


def _fetch_copy(run: Run, kind: str, url: str, target: Path) -> None:
    transport = transport_for(url, run.study.source)
    if not transport.version(url):
        raise InputError(f"there are no {kind} at {redact(url)}")
    target.parent.mkdir(parents=True, exist_ok=True)
    if (found := transport.fetch(url, target, untracked).path) != target:
        shutil.copyfile(found, target)


def _fetch_stations(run: Run, kind: str, url: str, target: Path) -> None:
    """Fetch a list of stations. A GBFS discovery file is followed to the list that it names."""
    _fetch_copy(run, kind, url, target)
    if feed := gbfs_feeds(target).get("station_information"):
        _fetch_copy(run, kind, feed, target)
