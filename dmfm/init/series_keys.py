"""Write the [series] and [backtest] sections of a proposed study, from one pass over all the rows."""

from contextlib import suppress
from dataclasses import dataclass
from math import ceil, prod
from pathlib import Path

import numpy as np

from dmfm.checks.overlaps import overlaps
from dmfm.checks.places import find_totals
from dmfm.checks.registry import checked_panel
from dmfm.errors import InputError, some
from dmfm.estimation.route_list import MOST_LISTED
from dmfm.estimation.sparse import has_sparse_counts
from dmfm.ingest.assemble.network import Network
from dmfm.ingest.assemble.refusals import MOST_CELLS, MOST_PLACES
from dmfm.ingest.assemble.series import assemble, survey
from dmfm.ingest.assemble.tallies import REPEATED_ID, Tallies
from dmfm.ingest.inputs import Inputs
from dmfm.ingest.values import clean_labels
from dmfm.init.draft import Draft
from dmfm.init.resolution import is_supported, periods_to_try, typical_departures
from dmfm.init.source_keys import Guess
from dmfm.panel import Panel, default_last
from dmfm.pipeline.ingest import tally_files
from dmfm.pipeline.run import Run
from dmfm.runtime.progress import log
from dmfm.study.keys import WEEKDAYS, Study
from dmfm.time.calendar import Calendar
from dmfm.time.frequency import first_days_only, infer_period
from dmfm.time.holidays import fuller_regions
from dmfm.time.periods import DAILY, DAY, PERIODS, Period, weekday

SERIES = "series"
ALL_METHODS_UP_TO = 450  # routes
LONGEST_SIDE = 40  # places, beyond which MAR is slow however few the routes
FEW_METHODS = ["DMFMX", "SeasonalNaive", "MFMLSE", "MFV", "VFV", "iAR", "Xrw", "Xmean"]
FITTED_CELLS = 1e8  # the cells that all of a backtest's fits may cover, which takes a minute or two
REPEATS_PER_CONFLICT = 20  # with fewer repeated ids per id seen at another time, ids are being reused
DENSE_CELLS, DENSE_ROUTES = 10_000_000, 100_000  # what a fit of a dense series is kept to
LEAST_WINDOW = 400  # periods
TESTED_CELLS, LEAST_TESTED = 5_000_000, 10  # of the test span, and its fewest periods
SPARSE_WARNING = (
    "the rows are too few for much of a forecast; give a longer span, or pool stations into zones"
)
LEAST_DAYS = 10
LONG_SPAN = 2 * 365 * 86_400  # seconds
SMALL_FILES = 2e7  # files with fewer bytes in total are cheap to read twice


@dataclass
class DraftReader:
    """Tallies the files as the draft study describes them, at the shortest period that it may need."""

    draft: Draft
    files: list[str]
    scratch: Path
    finest: Period

    def read(self, **source: str) -> tuple[Tallies, Inputs]:
        study = self.draft.study(self.files, source, every=self.finest.name)
        run = Run(study=study, data_dir=self.scratch / str(len(source)), reports_dir=self.scratch)
        run.store.folder.mkdir(parents=True)
        inputs = tally_files(run)
        return Tallies.stored(inputs.tallies), inputs


def finest_period(guess: Guess | None) -> Period:
    """Return the shortest period to consider: a count table's own, or an hour for individual trips."""
    if guess is None:
        return PERIODS["5min"]
    bucket = int(np.gcd.reduce(np.append(guess.time.minutes, 60)))
    is_own_grid = guess.count.chosen and f"{bucket}min" in PERIODS
    return PERIODS[f"{bucket}min" if is_own_grid else "hour"]


def write_series(reader: DraftReader, guess: Guess | None, country: str | None) -> None:
    draft = reader.draft
    tallies, inputs = reader.read()
    if guess and guess.ids and _may_repeat(guess, tallies, reader.files):
        tallies = _tallies_with_id(reader, guess.ids[0].name) or tallies
    network = survey(_study_by_bucket(reader, tallies), tallies, inputs)
    if merge := network.look_alikes:
        draft.set(SERIES, "merge", merge, "these differ only in spelling; remove any that are not one place")
    if totals := find_totals(network):
        draft.set(SERIES, "exclude", totals, "the sum of the other places")
    _write_days(draft, network.timeline.kept_starts, country)
    if draft.keys[SERIES].keys() - {"holidays"}:
        network = survey(_study_by_bucket(reader, tallies), tallies, inputs)

    _write_resolution(draft, network, _period_of_rows(tallies.buckets.starts, reader.finest))
    assembly = assemble(draft.study(reader.files, sparse=True), tallies, inputs)
    panel = checked_panel(assembly)
    _write_size(draft, panel)
    _describe(draft, panel)
    if guess:
        _write_names(draft, guess, panel)


def _study_by_bucket(reader: DraftReader, tallies: Tallies) -> Study:
    """Return the draft as a study with one period per bucket, or per day if the rows span years."""
    starts = tallies.buckets.starts
    is_long = len(starts) and (np.quantile(starts.astype(np.int64), [0.05, 0.95]) @ [-1, 1]) > LONG_SPAN
    is_daily = is_long or (starts == DAILY.floor(starts)).all()
    return reader.draft.study(reader.files, every="day" if is_daily else reader.finest.name)


def _period_of_rows(buckets: np.ndarray, finest: Period) -> Period:
    """Return the rows' own intraday period if all buckets lie on its grid, and otherwise `finest`."""
    own = infer_period(buckets)
    return PERIODS[own.name] if own.is_intraday and (own.floor(buckets) == buckets).all() else finest


def _may_repeat(guess: Guess, tallies: Tallies, files: list[str]) -> bool:
    """Return whether to look for repeated ids. That is slow, so large files must show a sign of them."""
    ids = [text for text in guess.ids[0].texts if text]
    return (
        sum(Path(file).stat().st_size for file in files) < SMALL_FILES
        or len(set(ids)) < len(ids)
        or any(note.code == "merge_conflict" for note in tallies.notes)
        or bool(overlaps(tallies))
    )


def _tallies_with_id(reader: DraftReader, column: str) -> Tallies | None:
    """Read the files again with this id column. Return None unless the ids reveal duplicate rows."""
    with suppress(InputError):
        tallies, _ = reader.read(id=column)
        if tallies.dropped[REPEATED_ID] > REPEATS_PER_CONFLICT * tallies.id_conflicts:
            reason = "some rows stand twice; those that share an id count once"
            reader.draft.set("source", "id", column, reason)
            return tallies
    return None


def _write_days(draft: Draft, buckets: np.ndarray, country: str | None) -> None:
    days = np.unique(DAILY.floor(buckets))
    calendar = Calendar(days="business", holidays=country or ())
    if len(days) >= LEAST_DAYS and np.median(np.diff(days)) == DAY and calendar.is_open(days).all():
        draft.set(SERIES, "days", "business", "no rows fall on a day off")
    if country:
        fuller = some(fuller_regions(country), most=6)
        draft.set(SERIES, "holidays", country, fuller and f"these have further days off: {fuller}")
    else:
        draft.suggest(SERIES, "holidays", "US", "name your country, and DMFMX allows for its holidays")


def _write_resolution(draft: Draft, network: Network, finest: Period) -> None:
    kept, buckets = network.timeline.kept_starts, network.tallies.buckets.starts
    periods = periods_to_try(buckets[(kept[0] <= buckets) & (buckets <= kept[-1])], finest)
    period = next((period for period in periods if is_supported(network, period)), periods[-1])
    typical = f"a typical place has {typical_departures(network, period):,.1f} departures in one"
    draft.set(SERIES, "every", period.name, first_days_only(kept) or typical)
    if period.name == "week" and period != PERIODS["week"]:
        draft.set(SERIES, "week_start", WEEKDAYS[weekday(kept[:1])[0]], "as the rows do")
    if len(network.places) > MOST_PLACES:
        draft.set(SERIES, "top", MOST_PLACES - 1, "the busiest places in the training span, up to the limit")
        draft.set(SERIES, "other", True, "the rest are pooled, so that every trip is kept")
    if not is_supported(network, period):
        log.warning("%s", SPARSE_WARNING)
        draft.note(SERIES, f"Note: {SPARSE_WARNING}")


def _describe(draft: Draft, panel: Panel) -> None:
    trips, rows = panel.provenance.trips, panel.provenance.rows
    assert trips and rows
    span = " to ".join(panel.calendar.period.labels(panel.stamps[[0, -1]]))
    size = " x ".join(map(str, panel.values.shape[1:]))
    share = trips.named / (trips.everywhere or 1)
    draft.note(SERIES, f"{size} places from {span}. The named places hold {share:.0%} of the trips.")
    if rows.dropped:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in rows.dropped.items())
        draft.note(SERIES, f"Of {rows.read:,} rows, these are left out: {reasons}")
    for warning in panel.provenance.warnings:
        draft.note(SERIES, f"Note: {warning}")


def _write_names(draft: Draft, guess: Guess, panel: Panel) -> None:
    names: dict[str, str] = {}
    for ids, own in guess.ends.names:
        names |= {place: name for place, name in zip(clean_labels(ids.texts), own.texts) if name}
    for place in dict.fromkeys(panel.origins + panel.destinations):
        if place in names:
            draft.set("series.names", place, names[place])


def _write_size(draft: Draft, panel: Panel) -> None:
    """Write the keys that keep a run to a few minutes, and its files to a workable size."""
    (length, *sides), cells = panel.values.shape, panel.values.size
    routes, is_sparse = prod(sides), has_sparse_counts(panel.values)
    most_routes, most_cells = (MOST_LISTED, DENSE_CELLS) if is_sparse else (DENSE_ROUTES, MOST_CELLS)
    if routes > most_routes or cells > most_cells:
        draft.set(SERIES, "sparse", True, "the route files list the busiest routes, and pool the rest")
        draft.set("backtest", "last", default_last(length), f"the test span, of {length:,} periods")
        draft.set("backtest", "methods", ["DMFMX", "SeasonalMean"], "the others need a dense series")
        return
    last = min(default_last(length), max(TESTED_CELLS // routes, LEAST_TESTED))
    draft.set("backtest", "last", last, f"the test span, of {length:,} periods")
    if is_sparse or routes > ALL_METHODS_UP_TO or max(sides) > LONGEST_SIDE:
        methods = FEW_METHODS + ["SeasonalMean"] * is_sparse
        draft.set("backtest", "methods", methods, "those that are quick at this size")
    if (window := max(DENSE_CELLS // routes, LEAST_WINDOW)) < length:
        draft.set("backtest", "window", window, "the latest periods that a fit sees, to bound its memory")
    if (every := ceil(last * min(window, length) * routes / FITTED_CELLS)) > 1:
        draft.set("backtest", "refit_every", every, "to keep the backtest to a few minutes")
