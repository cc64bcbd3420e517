import pytest

from dmfm.runtime import progress


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    progress.log_to_stderr()
    return now


def test_slow_work_soon_says_the_time_left_and_then_seldom(clock, capsys):
    with progress.time_left("Work", 100, "jobs") as advance:
        for _ in range(14):
            clock[0] += 1
            advance(1)
    assert capsys.readouterr().err.splitlines() == [
        "Work: 2 of 100 jobs, about 98 s left",
        "Work: 12 of 100 jobs, about 88 s left",
    ]


def test_quick_work_says_nothing(clock, capsys):
    with progress.time_left("Work", 10, "jobs") as advance:
        for _ in range(10):
            clock[0] += 0.1
            advance(1)
    assert not capsys.readouterr().err


def test_a_terminal_gets_one_line_that_is_cleared(clock, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with progress.progress("Download", 10**9, "B") as advance:
        clock[0] += 3
        advance(10**7)
    clear = progress.CLEAR_LINE
    assert capsys.readouterr().err == f"{clear}Download: 10.0 MB of 1.00 GB, about 5 min left{clear}"
