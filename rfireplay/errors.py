"""The errors that users see."""

import difflib
from collections.abc import Iterable


class InputError(Exception):
    """A fault in what the user gave us. The message is one line: the file, the cause, then the remedy."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for a name that is not among `known`."""
    names = sorted(known)
    close = difflib.get_close_matches(word.lower(), names, n=1)
    return f"did you mean '{close[0]}'?" if close else f"use one of: {', '.join(names)}"
