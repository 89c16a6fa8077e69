"""How errors and warnings reach a Python program: with keywords in place of flags, and from the program's own line."""

import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from testbed.common.errors import TestbedError, TestbedWarning, UsageError
from testbed.link.flags import RxFlags

_SWITCHES = {"swap_iq", "score_all", "redraw", "force", "fresh"}
_KEYWORDS = {*RxFlags.__annotations__, "waveform", "reference", "bursts", "seconds"}
_KEYWORDS |= {*_SWITCHES, "channel", "out", "workers", "scheduler"}
_FLAG = re.compile(
    r"`[^`]*`|(?P<offered>\b(?:try|with) )?(?<![\w-])--(?P<flag>[a-z-]+)(?: (?!--)(?P<word>[-\w.,]*\w))?"
)


def with_keywords(text: str) -> str:
    """`try --sample-rate 40M` as `try sample_rate="40M"`. A command in backticks stays as it is."""

    def respelt(match: re.Match[str]) -> str:
        name, word, offered = (match["flag"] or "").replace("-", "_"), match["word"], match["offered"] or ""
        if name not in _KEYWORDS:
            return match[0]
        if word and name not in _SWITCHES:
            is_value = re.search(r"\d|^rows$|^columns$|^wifi", word) or (offered and word not in ("and", "or"))
            if is_value:
                return f"{offered}{name}={word}" if re.fullmatch(r"-?[\d.]+", word) else f'{offered}{name}="{word}"'
        return f"{offered}{name}={'True' * (name in _SWITCHES)}{f' {word}' if word else ''}"

    return re.sub(r"\bno (\w+)=True", r"\1=False", _FLAG.sub(respelt, text))


@contextmanager
def naming_keywords() -> Iterator[None]:
    """Errors that pass name the keywords of Python."""
    try:
        yield
    except TestbedError as error:
        kind = UsageError if isinstance(error, UsageError) else TestbedError
        raise kind(with_keywords(str(error))).with_traceback(error.__traceback__) from None


def warn(text: str) -> None:
    callers = _are_ours()
    level = callers.index(False) + 1 if False in callers else 1
    warnings.warn(with_keywords(text), TestbedWarning, stacklevel=level)


def is_in_plugin() -> bool:
    """Whether the code that called testbed was itself called by testbed."""
    callers = _are_ours()
    return False in callers and any(callers[callers.index(False) :])


def _are_ours() -> list[bool]:
    """For each call on the stack from this function's caller outwards, whether it is in testbed."""
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return [name.startswith("testbed.") for name in modules]
