"""The errors and warnings that dmfm raises, and their common phrases."""

import errno
import warnings
from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """A mistake in the data, the study or an argument. The command line exits with status 2."""


class ModelFailure(InputError):
    """A model cannot be estimated from this data."""


class HostError(RuntimeError):
    """A file's host, a Prefect server or a cluster failed. The command line exits with status 1."""


class Held(RuntimeError):
    """A check failed, so the last good forecast stays published. The command line exits with status 3."""


class DataWarning(UserWarning):
    """A check found something doubtful in the data. The message starts with the check's code."""


class ConvergenceWarning(UserWarning):
    """An iteration reached its limit before its tolerance."""


class NonStationaryWarning(UserWarning):
    """The fitted dynamics have a spectral radius of 1 or more, so forecasts do not die out."""


def require_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Raise InputError unless `value` is one of `choices`. `what` names the setting in the message."""
    by_lower = {choice.lower(): choice for choice in choices}
    if value not in by_lower.values():
        nearest = get_close_matches(str(value).lower(), by_lower, n=1)
        hint = f"did you mean {by_lower[nearest[0]]!r}? Choose from" if nearest else "choose from"
        raise InputError(f"unknown {what} {value!r}; {hint} {', '.join(by_lower.values())}")


def require_count(what: str, value: object, least: int = 1) -> None:
    """Raise InputError unless `value` is an integer >= `least`. `what` names it in the message."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{what} is {value!r}; expected a whole number of at least {least}")


def some(items: Sequence[str], most: int = 10) -> str:
    """Join the first `most` items with commas for a message, and count the rest: "a, b and 3 more"."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def counted(number: int, noun: str) -> str:
    """Return the number with its noun, such as "1 day" or "3 days"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def describe_error(error: Exception) -> str:
    """Return an error's message for the user. One that dmfm did not expect also names its type."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        remedy = "Free some space and run again; --discard-raw needs less"
        return f"the disk is full: cannot write {error.filename or 'a file'}. {remedy}"
    if isinstance(error, OSError):
        return f"cannot use {error.filename or 'a file'}: {error.strerror or error}"
    return str(error) if isinstance(error, InputError | HostError) else f"{type(error).__name__}: {error}"


def dimensions(shape: Sequence[int]) -> str:
    """Return a shape as it is written in messages, such as 19 x 19."""
    return " x ".join(f"{size:,}" for size in shape)


def warn_of(doubts: Iterable[object]) -> None:
    """Give each as a `DataWarning` to the caller of the function that calls this."""
    for doubt in doubts:
        warnings.warn(str(doubt), DataWarning, stacklevel=3)
