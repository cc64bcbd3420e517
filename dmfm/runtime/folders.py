"""Locking a folder for one run at a time, and replacing its files atomically as a group.

Files cannot be renamed as a group, but one link can. While they are replaced, each public name is a link
through `current`, which is then switched from the old files to the new. After that they become plain files
again. A run that is killed on the way leaves links that are all old or all new; the next run resolves them.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from filelock import FileLock, Timeout

from dmfm.runtime.files import UNFINISHED, flush
from dmfm.runtime.progress import log


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait for the folder's lock, then clean up after any killed run. The lock ends with its process."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock", thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        log.info("Waiting for another run that is using %s", folder)
        lock.acquire()
    try:
        _resolve_links(folder)
        for leftover in [*folder.glob(f"{UNFINISHED}*"), *folder.glob(f"[!.]*/{UNFINISHED}*")]:
            if leftover.is_dir() and not leftover.is_symlink():
                shutil.rmtree(leftover)
            else:
                leftover.unlink(missing_ok=True)
        yield
    finally:
        lock.release()


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a staging folder. On success, its files replace those in `folder` all at once."""
    with TemporaryDirectory(prefix=UNFINISHED, dir=folder) as temporary:
        (stage := Path(temporary, "new")).mkdir()
        stage.parent.chmod(0o755)  # readers pass through it
        try:
            yield stage
            _swap(folder, stage.parent)
        except OSError as error:
            error.filename = str(folder)
            raise
        finally:
            _resolve_links(folder)


def _swap(folder: Path, work: Path) -> None:
    new, old, current = work / "new", work / "old", work / "current"
    names = [path.relative_to(new) for path in sorted(new.rglob("*")) if path.is_file()]
    for name in names:
        flush(new / name)
        for side in (folder, old):
            (side / name).parent.mkdir(parents=True, exist_ok=True)
    try:
        current.symlink_to(old.name)
        for name in filter(lambda name: (folder / name).exists(), names):
            (old / name).hardlink_to(folder / name)
    except OSError:  # the file system has no links, so replace the files one by one
        for name in names:
            (new / name).replace(folder / name)
        return
    for name in names:
        _link(folder / name, os.path.relpath(current / name, (folder / name).parent), work)
    _link(current, new.name, work)


def _link(path: Path, target: str, scratch: Path) -> None:
    (scratch / "link").symlink_to(target)
    (scratch / "link").replace(path)


def _resolve_links(folder: Path) -> None:
    """Replace each link that `_swap` made with the file that it points to."""
    for path in [*folder.glob("[!.]*"), *folder.glob("[!.]*/*")]:
        if path.is_symlink() and UNFINISHED in str(path.readlink()):
            if path.exists():
                path.resolve().replace(path)
            else:
                path.unlink()
