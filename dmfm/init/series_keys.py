"""Write the [series] and [backtest] sections of a proposed study, from one pass over all the rows."""

from contextlib import suppress
from math import ceil, prod

import numpy as np

from dmfm.checks.overlaps import overlaps
from dmfm.checks.registry import checked_panel
from dmfm.errors import InputError, some
from dmfm.ingest.assemble.network import Network
from dmfm.ingest.assemble.refusals import MOST_CELLS, MOST_PLACE_PERIODS, MOST_PLACES
from dmfm.ingest.assemble.series import assemble, survey
from dmfm.ingest.assemble.tallies import REPEATED_ID, Tallies
from dmfm.ingest.inputs import Inputs
from dmfm.ingest.values import MARKS, clean_labels
from dmfm.init.column import Column
from dmfm.init.counts import trip_ids
from dmfm.init.draft import Draft, DraftReader
from dmfm.init.questions import Answers, Question
from dmfm.init.roles import Roles
from dmfm.init.totals import write_excluded
from dmfm.report.summary import summary_of
from dmfm.runtime.progress import log
from dmfm.series.panel import Panel, default_last
from dmfm.series.routes import MOST_LISTED
from dmfm.study.keys import WEEKDAYS
from dmfm.time.calendar import Calendar, fuller_regions
from dmfm.time.frequency import first_days_only, infer_period
from dmfm.time.periods import DAILY, DAY, PERIODS, Period, Times, minute_of_day, period_named, weekday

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
SMALL_FILES = 2e7  # files with fewer bytes in total are cheap to read twice
LEAST_PERIODS = 16
LEAST_DEPARTURES, LEAST_TRIPS = 0.25, 5  # in a period: from the median trip's origin, and from all of them
STANDARD_PERIODS = ("hour", "day", "week", "month", "quarter", "year")


def finest_period(roles: Roles | None, answers: Answers) -> Period:
    """Return the shortest period to consider: the one asked for, a count table's own, or an hour."""
    if answers.every:
        return min(period_named(answers.every), DAILY, key=lambda period: period.length)
    if roles is None:
        return PERIODS["5min"]
    bucket = int(np.gcd.reduce(np.append(minute_of_day(roles.time.distinct), 60)))
    is_own_grid = roles.count.chosen and f"{bucket}min" in PERIODS
    return PERIODS[f"{bucket}min" if is_own_grid else "hour"]


def write_series(reader: DraftReader, roles: Roles | None, answers: Answers) -> None:
    draft = reader.draft
    tallies, inputs = reader.read()
    if roles and (ids := trip_ids(roles.others)) and _may_repeat(ids[0], tallies, inputs):
        tallies = _tallies_with_id(reader, ids[0].name) or tallies
    _require_clear_numbers(tallies)
    network = reader.network(tallies, inputs)
    if merge := network.look_alikes:
        draft.set(SERIES, "merge", merge, "these differ only in spelling; remove any that are not one place")
    _write_days(draft, network.timeline.kept_starts, answers.country)
    if draft.keys[SERIES].keys() - {"holidays"}:
        network = reader.network(tallies, inputs)
    _write_period(draft, network, _period_of_rows(tallies.buckets.starts, reader.finest), answers.every)
    are_trips = roles and not roles.count.chosen  # among which a hub is likelier than a total with no proof
    on_doubt = answers.totals or ("keep" if are_trips else None)
    write_excluded(draft, survey(draft.study(), tallies, inputs), on_doubt)
    panel = checked_panel(assemble(draft.study(sparse=True), tallies, inputs))
    _write_size(draft, panel)
    for line in summary_of(panel, names := _names(roles, panel) if roles else {}):
        draft.tell(SERIES, line)
    for place, name in names.items():
        draft.set("series.names", place, name)


def _require_clear_numbers(tallies: Tallies) -> None:
    """Raise a Question if a count such as 1.234 would be read as a fraction, but may be a thousand."""
    if all(len(evidence.options) > 1 for evidence in tallies.numbers.values()):
        for name, evidence in tallies.numbers.items():
            if evidence.doubt and tallies.marks[name] in evidence.doubt:
                reason = f"the mark in {evidence.doubt!r} may separate thousands; name the decimal mark"
                raise Question(["decimal"], reason, MARKS)


def _period_of_rows(buckets: np.ndarray, finest: Period) -> Period:
    """Return the intraday period on whose grid all the times in `buckets` lie, or else `finest`."""
    own = infer_period(buckets)
    return PERIODS[own.name] if own.is_intraday and (own.floor(buckets) == buckets).all() else finest


def _may_repeat(column: Column, tallies: Tallies, inputs: Inputs) -> bool:
    """Say whether a slow search for duplicate trip ids is worthwhile: the files are small or show signs."""
    ids = [text for text in column.texts if text]
    return (
        sum(file.version.size or 0 for file in inputs.files) < SMALL_FILES
        or len(set(ids)) < len(ids)
        or any(note.code == "merge_conflict" for note in tallies.notes)
        or bool(overlaps(tallies))
    )


def _tallies_with_id(reader: DraftReader, column: str) -> Tallies | None:
    """Reread the files deduplicated by this id column, and set `id` in the draft; None if it is no help."""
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


def _write_period(draft: Draft, network: Network, finest: Period, answer: str | None) -> None:
    kept, buckets = network.timeline.kept_starts, network.tallies.buckets.starts
    periods = periods_to_try(buckets[(kept[0] <= buckets) & (buckets <= kept[-1])], finest)
    if answer:
        periods = [each for each in periods if each.name == answer] or [period_named(answer)]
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


def _names(roles: Roles, panel: Panel) -> dict[str, str]:
    """Return {place id: name}, if the rows have columns of names beside the origin and destination ids."""
    ends, names = roles.ends, dict[str, str]()
    spelt = next((pair for pair in ends.equivalents if not pair[0].is_numeric), ())
    for ids, own in zip(ends.columns, spelt):
        names = {place: name for place, name in zip(clean_labels(ids.texts), own.texts) if name} | names
    return {place: names[place] for place in panel.origins + panel.destinations if place in names}


def _write_size(draft: Draft, panel: Panel) -> None:
    """Add to the draft the backtest and `sparse` settings that keep a run on this panel to a few minutes."""
    (length, *sides), cells = panel.counts.shape, panel.counts.size
    routes, is_sparse = prod(sides), panel.counts.is_mostly_empty()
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


def typical_departures(network: Network, period: Period) -> float:
    """Return the mean departures per period of a typical origin: the median one, weighted by trips."""
    departures = np.sort(network.traffic.overall[0])
    return departures[np.searchsorted(departures.cumsum(), departures.sum() / 2)] / _length(network, period)


def is_supported(network: Network, period: Period) -> bool:
    length = _length(network, period)
    has_trips = network.traffic.overall[0].sum() >= LEAST_TRIPS * length
    fits = length * min(len(network.places), MOST_PLACES) <= MOST_PLACE_PERIODS
    return bool(has_trips and fits and typical_departures(network, period) >= LEAST_DEPARTURES)


def _length(network: Network, period: Period) -> int:
    return len(period.between(*network.timeline.kept_starts[[0, -1]]))


def periods_to_try(buckets: Times, finest: Period) -> list[Period]:
    """Return the periods, finest first, that data at the times `buckets` could be summed to for a study."""
    days = np.unique(DAILY.floor(buckets))
    own = PERIODS[infer_period(days).name]
    if first_days_only(days):
        own = PERIODS["month"]
    elif own == DAILY and (buckets != DAILY.floor(buckets)).any():
        own = finest
    longer = [PERIODS[name] for name in STANDARD_PERIODS if PERIODS[name].length > own.length]
    # Weeks do not add up to months.
    candidates = [own] if own.name == "week" else [own, *longer]
    candidates = [period.starting_at(days[0]) if period.name == "week" else period for period in candidates]
    fitting = [each for each in candidates if len(each.between(buckets[0], buckets[-1])) >= LEAST_PERIODS]
    return fitting or candidates[:1]
