"""A learnt description as TOML, and any frame as a table of its fields."""

import json
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from testbed.common.arrays import Complex
from testbed.common.plurals import counted
from testbed.learning.stretches import Entries
from testbed.phy.constellations import CONSTELLATIONS
from testbed.phy.fields import Data, HtHeader, Samples, Training
from testbed.phy.layout import Layout

WIDTH = 116
MOST_LINES = 24  # of the table


def as_toml(description: Entries, comments: Iterable[str] = ()) -> str:
    lines = [f"# {line}" for comment in comments for line in textwrap.wrap(comment, WIDTH)]
    lines += _table(description, "")
    for field in description["fields"]:
        lines += ["", "[[fields]]", *_table(field, "fields.")]
    return "\n".join(lines) + "\n"


def _table(entries: Entries, path: str) -> list[str]:
    lines = [f"{key} = {_value(value)}" for key, value in entries.items() if key not in ("pilots", "fields")]
    return lines + (["", f"[{path}pilots]", *_table(entries["pilots"], "")] if "pilots" in entries else [])


def _value(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        text = json.dumps(value, ensure_ascii=False)
        return text if len(text) < WIDTH or not isinstance(value, list) else "[\n" + _wrapped(value) + "\n]"
    rows = [_row(row) for row in value]
    if len(text := " ".join(rows)) < WIDTH - 12:
        return f'"{text}"'
    lines = (
        textwrap.wrap(text, WIDTH, break_on_hyphens=False)
        if len(rows[0]) < WIDTH / 2
        else [line for row in rows for line in textwrap.wrap(row, WIDTH, break_on_hyphens=False)]
    )
    return '"""\n' + "\n".join(lines) + '\n"""'


def _wrapped(items: list[Any]) -> str:
    texts = [json.dumps(item) + "," for item in items]
    return "\n".join("    " + " ".join(texts[start : start + 6]) for start in range(0, len(texts), 6))


def _row(values: Complex) -> str:
    values = np.round(values, 4) + 0
    if np.isin(values, (-1, 0, 1)).all():
        return "".join("-0+"[int(value) + 1] for value in values.real)
    return " ".join(f"{value.real:g}{value.imag:+g}j" if value.imag else f"{value.real:g}" for value in values)


def field_table(layout: Layout) -> list[str]:
    """Lines for a person to read. Symbols count from 1."""
    waveform, schedule = layout.waveform, layout.schedule
    entries = [(first, len(field.samples), "", *_of_samples(field)) for first, field in schedule.sample_fields]
    owners = schedule.fields[: layout.n_rows]
    for rows in np.split(np.arange(layout.n_rows), np.flatnonzero(np.diff(owners)) + 1):
        first = int(layout.starts[rows[0]] - layout.prefixes[rows[0]])
        numbers = f"{rows[0] + 1}" + f"..{rows[-1] + 1}" * (len(rows) > 1)
        field = waveform.fields[owners[rows[0]]]
        assert isinstance(field, Training | Data)
        entries.append((first, int(schedule.ends[rows[-1]]) - first, numbers, *_of_symbols(layout, field, rows)))
    cells = [("Sample", "Length", "Symbols", "Field", "Holds"), *(tuple(map(str, entry)) for entry in sorted(entries))]
    widths = [max(len(row[column]) for row in cells) for column in range(4)]
    lines = [
        f"{a:>{widths[0]}}  {b:>{widths[1]}}  {c:<{widths[2]}}  {d:<{widths[3]}}  {e}".rstrip()
        for a, b, c, d, e in cells
    ]
    return lines if len(lines) <= MOST_LINES else [*lines[: MOST_LINES - 1], f"and {len(lines) - MOST_LINES + 1} more"]


def _of_samples(field: Samples) -> tuple[str, str]:
    if isinstance(field, HtHeader):
        return "header", "L-SIG and HT-SIG"
    if not field.samples.any():
        return "silence" if field.is_known else "unknown", ""
    periods = sorted({each.lag for each in field.repetitions if each.length >= each.lag})
    return "preamble", "known samples" + (f" with a period of {periods[0]}" if periods else "")


def _of_symbols(layout: Layout, field: Training | Data, rows: np.ndarray) -> tuple[str, str]:
    waveform = layout.waveform
    guard = (
        f"padding {waveform.guard}"
        if field.is_padded
        else "prefix " + "/".join(map(str, dict.fromkeys(field.prefixes)))
    )
    known = layout.known[rows]
    if isinstance(field, Training):
        return "training", f"{counted(int(known.any(axis=0).sum()), 'carrier')}{_at(known[known != 0])}, {guard}"
    cells = layout.header if field.carries == "header" else layout.data
    is_own = np.isin(cells.rows, rows)
    names = "/".join(CONSTELLATIONS[index].name for index in np.unique(cells.alphabet[is_own]))
    data = counted(int(np.bincount(cells.rows[is_own]).max()), "carrier" if layout.known_samples is None else "point")
    known = known if layout.known_samples is None else layout.known_samples[rows]
    pilots = counted(int(np.count_nonzero(known, axis=1).max()), "pilot") + _at(known[known != 0])
    level = _at(waveform.amplitudes[field.is_filled] * field.gain)
    return "header" if cells is layout.header else "data", f"{data} of {names}{level}, {pilots}, {guard}"


def _at(values: Complex) -> str:
    level_db = 10 * np.log10(np.mean(np.abs(values) ** 2)) if len(values) else 0
    return f" at {level_db:+.1f} dB" if abs(level_db) >= 0.05 else ""
