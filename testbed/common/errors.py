"""Errors that a user can mend. The command line prints them as one line, without a traceback."""

import difflib
from collections.abc import Iterable


class TestbedError(Exception):
    """The work failed (exit status 1). The message names the cause and the fix."""

    __test__ = False  # its name would make pytest collect it


class UsageError(TestbedError, ValueError):
    """An argument or a description is wrong (exit status 2)."""


class TestbedWarning(UserWarning):
    """A result may be wrong, or may rest on less than it seems to. The message says why."""

    __test__ = False


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest choice, or else all of them."""
    names = list(choices)
    near = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.7)
    return f"did you mean '{near[0]}'?" if near else f"choose from {', '.join(names)}"
