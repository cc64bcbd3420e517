import numpy as np
import pytest

from dmfm.checks.finding import Finding
from dmfm.checks.registry import CHECKS
from dmfm.report.page.display import amount, period_names
from dmfm.report.page.notice import TITLES, needs_action
from dmfm.time.periods import PERIODS


def test_a_number_has_the_digits_that_it_deserves():
    values = [541.9, 12345.6, 9.96, 5.76, 3, 0.126, -0.001, -12.4, np.nan]
    assert list(map(amount, values)) == ["542", "12,346", "10", "5.8", "3", "0.13", "0", "-12", ""]


@pytest.mark.parametrize(
    ("every", "times", "expected"),
    [
        ("hour", ["2024-02-29T07", "2024-02-29T23"], "Thu 29 Feb 2024, 07:00 to 24:00"),
        ("30min", ["2024-02-29T23:30", "2024-03-01T00"], "Thu 29 Feb 2024 23:30 to Fri 1 Mar 2024 00:30"),
        ("day", ["2024-02-29", "2024-02-29"], "Thu 29 Feb 2024"),
        ("week", ["2024-01-01", "2024-01-08"], "week of Mon 1 Jan 2024 to week of Mon 8 Jan 2024"),
        ("month", ["2024-01", "2024-12"], "Jan 2024 to Dec 2024"),
        ("quarter", ["2024-01", "2024-04"], "2024-Q1 to 2024-Q2"),
    ],
)
def test_a_span_runs_to_the_end_of_its_last_period(every, times, expected):
    first, last = period_names(PERIODS[every], np.array(times, "M8[s]"))
    assert first.through(last) == expected


def test_the_titles_are_of_checks_that_exist():
    assert TITLES.keys() - CHECKS.keys() == {"error", "model_failure", "stale_forecast"}


@pytest.mark.parametrize(
    ("code", "periods", "expected"),
    [
        ("spike", ["2024-03-05", "2024-03-05"], True),
        ("spike", ["2024-03-01", "2024-03-04"], False),
        ("decimal_mark", [], True),
        ("restated", [], False),
    ],
)
def test_a_warning_needs_action_while_it_goes_on(code, periods, expected):
    assert needs_action(Finding("", code=code, periods=periods), "2024-03-05 23:00") == expected
