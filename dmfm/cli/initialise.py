"""The command `dmfm init`: its questions in a terminal, and where its study and summary go."""

import shlex
import sys
from argparse import Namespace
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from dmfm.errors import InputError
from dmfm.runtime.progress import log
from dmfm.study import builtin

if TYPE_CHECKING:
    from dmfm.init.questions import Question


def write_study(options: Namespace) -> str:
    if bool(options.files) == bool(options.built_in):
        raise InputError("give init either some files or --from NAME")
    output = options.output
    if output and output.suffix != ".toml":  # so that `-o *.csv` cannot replace a file of trips
        raise InputError(f"-o names {output}; expected a file that ends in .toml")
    text, is_ready = (builtin.text(options.built_in), True) if options.built_in else _propose(options)
    if not output:
        return text.rstrip()
    output.parent.mkdir(parents=True, exist_ok=True)
    output.write_text(text, encoding="utf-8")
    next_step = (
        f"Check it, then: dmfm run {shlex.quote(str(output))}" if is_ready else "It needs that answer to run."
    )
    return f"Wrote {output}. {next_step}"


def _propose(options: Namespace) -> tuple[str, bool]:
    """Return the text of a study, and whether it leaves no question open."""
    from dmfm.init.propose import check_answers, propose_study
    from dmfm.init.questions import Answers
    from dmfm.init.rows import Rows, rows_of_database, rows_of_files
    from dmfm.sources.databases.addresses import is_database

    answers = Answers(**{field.name: getattr(options, field.name) for field in fields(Answers)})
    check_answers(answers)
    saved_as = options.output or _redirected_output()
    folder = saved_as and saved_as.parent

    def find_rows(so_far: Answers) -> Rows:
        if not (options.table or options.query or any(map(is_database, options.files))):
            return rows_of_files(options.files, folder, so_far)
        if len(options.files) > 1:
            raise InputError("give init one database, and no files beside it")
        return rows_of_database(options.files[0], options.table, options.query, folder)

    draft = propose_study(
        find_rows, answers, _ask if sys.stdin and sys.stdin.isatty() and sys.stderr.isatty() else None
    )
    if question := draft.question:
        log.warning("cannot tell %s: %s; %s", " or ".join(question.keys), question.reason, question.listed)
        log.info("Run `dmfm init` again, and answer with %s.", question.flags)
    else:
        log.info("\n%s\n", "\n".join(draft.summary))
    return draft.text(), not question


def _ask(question: "Question") -> str:
    """Return an option by its number, or whatever else is typed. An empty answer leaves the question open."""
    numbered = {str(number): option for number, option in enumerate(question.options, start=1)}
    log.info("\n%s.", question.reason[0].upper() + question.reason[1:])
    for number, option in numbered.items():
        log.info("  %s. %s", number, option)
    print(
        f"{question.flags.split()[0]} (a number, or your own answer): ", end="", file=sys.stderr, flush=True
    )
    answer = sys.stdin.readline().strip()
    return numbered.get(answer, answer)


def _redirected_output() -> Path | None:
    """Return the file that the shell sends our output to, where the system can tell, as Linux can."""
    with suppress(OSError):
        path = Path(f"/proc/self/fd/{sys.stdout.fileno()}").readlink()
        return path if path.is_file() else None
    return None
