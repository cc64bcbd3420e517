import os
import signal
from functools import partial
from itertools import count
from pathlib import Path

import pytest

from dmfm.runtime.folders import locked, staged

NAMES = ["a.csv", "b.parquet", "figures/c.png"]


def publish(folder, text, names=NAMES):
    with locked(folder), staged(folder) as stage:
        (stage / "figures").mkdir()
        for name in names:
            (stage / name).write_text(text)


def contents(folder):
    return tuple((folder / name).read_text() if (folder / name).exists() else None for name in NAMES)


def die_at(call):
    calls = count()

    def counted(real, *arguments, **options):
        if next(calls) == call:
            os.kill(os.getpid(), signal.SIGKILL)
        return real(*arguments, **options)

    for name in ("replace", "symlink", "link", "unlink", "rmdir"):
        setattr(os, name, partial(counted, getattr(os, name)))


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.slow
def test_a_kill_at_any_step_leaves_the_files_of_one_run(tmp_path):
    seen = set()
    for call in count():
        publish(folder := tmp_path / str(call), "old", NAMES[1:])
        if not (child := os.fork()):
            die_at(call)
            publish(folder, "new")
            os._exit(0)
        was_killed = os.waitpid(child, 0)[1] != 0
        seen.add(after_kill := contents(folder))
        with locked(folder):
            assert contents(folder) == after_kill
            assert not [path for path in folder.rglob("*") if path.is_symlink() or "unfinished" in path.name]
        if not was_killed:
            break
    assert seen == {(None, "old", "old"), ("new", "new", "new")}


def test_a_file_system_without_links(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(Path, "symlink_to", refuse)
    for text in ("old", "new"):
        publish(tmp_path, text)
    assert contents(tmp_path) == ("new", "new", "new")
