"""The fields above the table of frames, in which a filter is typed or picked."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QAction, QLineEdit, QMenu

from testbed.common.errors import UsageError
from testbed.common.units import parse_hz
from testbed.dashboard.widgets import tip
from testbed.link.remote.frames import FCS, UNKNOWN, FrameFilter, FrameList, Range, address_of, rate_in_words

MOST_CHOICES = 25
RANGE_FORMS = "10 to 20, >10, <=20 or 15"
# For each condition that is a range: its name, the table's decimal places, and its units with their sizes.
RANGES: dict[str, tuple[str, int, dict[str, float]]] = {
    "time_s": ("time", 6, {"s": 1, "ms": 1e-3, "us": 1e-6, "μs": 1e-6}),
    "length": ("length", 0, {"bytes": 1, "b": 1}),
    "snr_db": ("SNR", 1, {"db": 1}),
}
_NUMBER = r"([-+]?(?:\d{1,15}(?:\.\d+)?|\.\d+)(?:e-?\d)?)\s*([a-zμ]*?)"
_ONE_END = re.compile(rf"(>=|<=|>|<|=|)\s*{_NUMBER}")
_TWO_ENDS = re.compile(rf"{_NUMBER}\s*(?:to|\.\.|-|–)\s*{_NUMBER}")


def parse_range(key: str, text: str) -> Range:
    """A strict end moves by one step of the table's figures, so >10 bytes is from 11."""
    name, digits, units = RANGES[key]
    plain = text.casefold().replace("−", "-").replace("≥", ">=").replace("≤", "<=")
    if key == "length":
        plain = re.sub(r"(?<=\d),(?=\d{3}\b)", "", plain)

    def steps(number: str, unit: str) -> float:
        if unit and unit not in units:
            raise UsageError(f"the {name} is in {' or '.join(list(units)[:3])}, not in {unit!r}")
        return round(float(number) * units.get(unit, 1) * 10.0**digits, 3)

    low: float | None
    high: float | None
    if match := _TWO_ENDS.fullmatch(plain):
        low, high = steps(match[1], match[2] or match[4]), steps(match[3], match[4] or match[2])
    elif match := _ONE_END.fullmatch(plain):
        sign, value = match[1], steps(match[2], match[3])
        low = math.floor(value) + 1 if sign == ">" else None if "<" in sign else value
        high = math.ceil(value) - 1 if sign == "<" else None if ">" in sign else value
    else:
        raise UsageError(f"cannot read {text!r} as a range of the {name}; write it like {RANGE_FORMS}")
    return Range(*(None if end is None else end / 10**digits for end in (low, high)))


def _parse_rate(text: str) -> float:
    plain = re.sub(r"\s*(b/s|bps|bit/s)$", "", text.lower())
    try:
        rate_bps = parse_hz(plain + "m" * (plain == text.lower() and plain[-1:].isdigit()))
    except UsageError:
        rate_bps = 0
    if not 0 < rate_bps < 1e15:
        raise UsageError(f"cannot read {text!r} as a rate; write it like 54, 6.5 Mb/s or 600 kb/s")
    return float(f"{rate_bps:.4g}")


def with_condition(wanted: FrameFilter, key: str, text: str) -> FrameFilter:
    """The filter with what was typed into one field. Raises UsageError."""
    text = text.strip()
    condition: Any = text.lower()
    if condition in ("", "any"):
        condition = None
    elif key in RANGES:
        condition = parse_range(key, text)
    elif key == "rate_bps":
        condition = _parse_rate(text)
    elif key == "fcs" and condition not in FCS:
        raise UsageError(f"the FCS is {', '.join(FCS[:-1])} or {FCS[-1]}, not {text!r}")
    return replace(wanted, **{key: condition})


def spelt(wanted: FrameFilter, key: str) -> str:
    """One condition, as `with_condition` reads it."""
    condition = getattr(wanted, key)
    return "" if condition is None else rate_in_words(condition) if key == "rate_bps" else str(condition)


def choices(frames: FrameList, key: str) -> dict[str, int]:
    """The commonest values of a column among the frames that pass the other conditions, with their counts."""
    rows = frames.rows
    values = rows[key][with_condition(frames.filter, key, "").passes(rows, frames.kinds)]
    values, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    spell: dict[str, Callable[[Any], str]] = {
        "kind": frames.kinds.__getitem__,
        "rate_bps": rate_in_words,
        "sender": address_of,
        "fcs": FCS.__getitem__,
    }
    commonest = np.argsort(-counts, kind="stable")[:MOST_CHOICES]
    order = np.sort(commonest) if key in ("rate_bps", "fcs") else commonest
    return {spell[key](values[place].item()): int(counts[place]) for place in order}


class FilterField(QLineEdit):
    """Enter applies what was typed. A column with few values also offers them in a menu."""

    def __init__(self, key: str, frames: Callable[[], FrameList]) -> None:
        super().__init__()
        self.key, self._frames = key, frames
        self.setPlaceholderText("any")
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.setMaxLength(100)
        self.menu = QMenu(self)
        self.pick = QAction("Pick from the frames that were heard", self)
        self.pick.triggered.connect(self._offer)
        if key in RANGES:
            self.setToolTip(tip(f"Type a range, such as {RANGE_FORMS}, and press Enter"))
        else:
            self.setToolTip(tip(f"Pick a value, or type one and press Enter. A frame may leave it {UNKNOWN}."))
            self.addAction(self.pick, QLineEdit.TrailingPosition)

    def _offer(self) -> None:
        self.menu.clear()
        self.menu.addAction("any", lambda: self._take(""))
        for text, count in choices(self._frames(), self.key).items():
            self.menu.addAction(f"{text}\t{count:,}", lambda text=text: self._take(text))
        self.menu.popup(self.mapToGlobal(self.rect().bottomLeft()))

    def _take(self, text: str) -> None:
        self.setText(text)
        self.setModified(True)
        self.editingFinished.emit()
