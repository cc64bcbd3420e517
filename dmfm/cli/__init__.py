"""The command line. It imports the work only once a command is chosen, so help comes at once."""

import errno
import signal
import sys
from collections.abc import Sequence
from io import TextIOWrapper

from dmfm.cli.parser import build_parser
from dmfm.errors import Held, HostError, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    if arguments is None and options.command not in ("run", "schedule"):
        # Every step survives a kill, so Ctrl-C need not wait for the downloads in flight.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from dmfm.cli import commands
    from dmfm.progress import log_to_stderr

    log_to_stderr()
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # whatever the locale, as a study file must be
    try:
        print(getattr(commands, options.command)(options))
    except (InputError, HostError) as error:
        return _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except Held as error:
        return _fail(str(error), 3)
    except BrokenPipeError:
        return 1
    except OSError as error:
        where = error.filename or "a file"
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            return _fail(
                f"the disk is full: cannot write {where}. Free some space and run again; --discard-raw "
                "needs less",
                1,
            )
        return _fail(f"cannot use {where}: {error.strerror or error}", 1)
    except MemoryError:
        return _fail("out of memory; try fewer places, periods or methods", 1)
    except KeyboardInterrupt:
        return _fail("interrupted; run again to carry on", 1)
    return 0


def _fail(message: str, status: int) -> int:
    print(f"dmfm: error: {message}", file=sys.stderr)
    return status
