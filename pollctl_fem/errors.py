"""The errors that users meet."""

import difflib
from collections.abc import Iterable


class PollctlError(Exception):
    """A failure whose message says all there is to say, so that it needs no traceback.

    Attributes:
        exit_status: what `pollctl` exits with.
    """

    exit_status = 1


class InputError(PollctlError, ValueError):
    """Bad input. The message names the key, file or row, and the remedy."""

    exit_status = 2


class NotFiniteError(PollctlError):
    """A state, the objective or its gradient stopped being a finite number."""


class StepTooLongError(InputError, NotFiniteError):
    """The explicit half of the time step is unstable for the model's rates."""


class Grave(str):
    """A note by which the results may mean nothing. A run lists it among its warnings."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or lists them."""
    by_lower = {choice.lower(): choice for choice in choices}
    if nearest := difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from: {listing(by_lower.values())}." if by_lower else "There are none."


def reason(error: BaseException) -> str:
    """A library's complaint in brackets, or nothing if it would mean nothing to a user."""
    text = " ".join(str(getattr(error, "strerror", None) or error).split())
    if not text or isinstance(error, LookupError | TypeError | AttributeError | AssertionError):
        return ""
    return f" ({text[:200].rstrip('.')})"


def listing(items: Iterable[str], most: int = 15) -> str:
    """The first few items, separated by commas."""
    every = list(items)
    rest = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + rest
