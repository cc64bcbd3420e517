"""Finding the zone shapes for the report's map. A map is never worth a failed run."""

import zipfile
from contextlib import suppress
from pathlib import Path

from dmfm.errors import HostError, InputError
from dmfm.pipeline.run import Run
from dmfm.progress import untracked
from dmfm.sources.addresses import Address, is_url, mirrored, url_path
from dmfm.sources.schemes import transport_for

MOST_RETRIES = 2


def find_shapes(run: Run, replaced: bool) -> Path | str:
    """The shapefile, or why there is none. For a series from a `replaced` source, no other host is tried."""
    study, base = run.study, run.access.source
    if not (place := study.report.shapes):
        return "the study names no shapefile"
    name = url_path(place).rpartition("/")[2]
    if not is_url(place):
        return study.path(place) if study.path(place).is_file() else f"{name} does not exist"
    locations = mirrored(Address(place, name, None), base) if base else [place]
    is_remote, stored = is_url(locations[0]), run.store.downloads.folder / name
    if not is_remote and (found := _fetch_first(run, locations, stored)):
        return found
    if zipfile.is_zipfile(stored):
        return stored
    if not is_remote:
        return f"{name} is not in the source folder"
    if run.access.network == "never" or (replaced and not base):
        return f"{name} is not stored"
    return _fetch_first(run, locations, stored) or f"{name} could not be fetched"


def _fetch_first(run: Run, locations: list[str], target: Path) -> Path | None:
    source = run.study.source.model_copy(update={"retries": min(run.study.source.retries, MOST_RETRIES)})
    with suppress(HostError, InputError):
        for location in locations:
            transport = transport_for(location, source)
            if transport.version(location):
                return transport.fetch(location, target, untracked).path
    return None
