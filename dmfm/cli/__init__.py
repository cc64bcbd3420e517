"""The command line. It imports the work only once a command is chosen, so help comes at once."""

import gc
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from io import TextIOWrapper

from dmfm.cli import memory
from dmfm.cli.parser import build_parser
from dmfm.errors import Held, HostError, InputError, describe_error

EXIT_STATUS = {HostError: 1, InputError: 2, Held: 3}


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    if arguments is not None:
        return _run(options)
    if options.command not in ("run", "schedule"):
        # Every stage survives a kill, so Ctrl-C need not wait for the downloads in flight.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    status = memory.status_in_a_child(partial(_run, options)) if memory.is_limited() else _run(options)
    gc.freeze()  # the process is ending, so a last search for garbage would only delay it
    return _fail(memory.OUT_OF_MEMORY, 1) if status is None else status


def _run(options: Namespace) -> int:
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # whatever the locale, as a study file must be
    try:
        from dmfm.cli import commands
        from dmfm.runtime.progress import log_to_stderr

        log_to_stderr()
        print(getattr(commands, options.command)(options))
    except BrokenPipeError:
        return 1
    except KeyboardInterrupt:
        return _fail("interrupted; run again to carry on", 1)
    except Exception as error:
        if memory.is_lack_of_memory(error):
            return _fail(memory.OUT_OF_MEMORY, 1)
        if isinstance(error, OSError):
            return _fail(describe_error(error), 1)
        for kind, status in EXIT_STATUS.items():
            if isinstance(error, kind):
                return _fail(str(error), status)
        raise
    return 0


def _fail(message: str, status: int) -> int:
    print(f"dmfm: error: {message}", file=sys.stderr)
    return status
