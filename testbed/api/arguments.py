"""Checks of what a Python program passes, which on the command line its parser makes."""

import os
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.common.errors import UsageError, suggest
from testbed.link.flags import SourceFlags
from testbed.phy.catalogue import load_waveform
from testbed.phy.waveform import Waveform

AnyWaveform = str | Path | Mapping[str, Any] | Waveform
Flags = TypeVar("Flags", bound=SourceFlags)

LEAST_SAMPLE_RATE = 1e3  # no mode has so many Mb/s
CHECKED_AT_ONCE = 1 << 20  # values, so that an array that is mapped from a file need not fit in memory

_WHOLE = ("iq_channel", "skip_bytes", "length", "seed")
_TEXTS = ("format", "variable", "time_axis", "q_file", "profile", "decode_with", "equaliser", "station")


def checked_flags(flags: Flags, allowed: type[Flags], others: Sequence[str] = ()) -> Flags:
    """`others` are the caller's other keywords, which a misspelt one may mean."""
    names, checked = list(allowed.__annotations__), dict[str, Any]()
    for name, value in flags.items():
        if name not in names:
            raise UsageError(f"unknown keyword '{name}'; {suggest(name, [*others, *names])}")
        if name in _TEXTS and not isinstance(value, str | os.PathLike | None):
            raise UsageError(f"{name} must be text, not {value!r:.60}")
        if name == "rate":
            check_rate(value)
        checked[name] = whole(value, name) if name in _WHOLE else value
    return cast(Flags, checked)


def check_rate(rate: object) -> None:
    """Many libraries mean the sample rate by this word. A waveform with a header would ignore that in silence."""
    if rate is not None and not (isinstance(rate, Real) and float(rate) < LEAST_SAMPLE_RATE):
        raise UsageError(
            f"rate is the mode in Mb/s, such as 24, and cannot be {rate!r:.60}; give receive() the samples' rate as "
            "sample_rate=, and load_waveform() the waveform's own clock as bandwidth="
        )


def whole(value: object, name: str, least: int = 0) -> int | None:
    if value is None:
        return None
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or (number := int(cast(int, value))) < least:
        raise UsageError(f"{name} must be a whole number, {least} or more, not {value!r:.60}")
    return number


def waveform_of(waveform: AnyWaveform) -> Waveform:
    check_waveform(waveform)
    return load_waveform(waveform)


def check_waveform(waveform: object) -> None:
    if not isinstance(waveform, str | os.PathLike | Mapping | Waveform):
        raise UsageError(
            f"waveform must be a preset's name, a TOML file, a dictionary or a Waveform, not {waveform!r:.60}; "
            "give any other argument by its keyword"
        )


def estimator_texts(estimators: str | Sequence[str]) -> list[str]:
    texts = [estimators] if isinstance(estimators, str) or callable(estimators) else list(estimators or ())
    if not all(isinstance(text, str) for text in texts):
        raise UsageError('give estimators by name, as in ["ls", "beam+em"]; @testbed.estimator names your own')
    return cast(list[str], texts)


def numbers(values: ArrayLike, name: str, shapes: str = "(n,)", n_axes: int = 1) -> NDArray[Any]:
    """The values as an array of finite numbers, without a copy if they are one."""
    array = np.asarray(values)
    if array.dtype.kind not in "iufc" or array.ndim != n_axes or (n_axes > 1 and not array.size):
        raise UsageError(f"{name} is {array.dtype} of shape {array.shape}; give complex numbers of shape {shapes}")
    if not all(np.isfinite(array[first:][:CHECKED_AT_ONCE]).all() for first in range(0, len(array), CHECKED_AT_ONCE)):
        raise UsageError(f"{name} holds NaN or infinite values; replace them with 0")
    return array
