"""The part of a description that lists a frame's fields: `[[fields]]`, or the keys that abbreviate the usual list."""

import cmath
import math
import re
from dataclasses import replace
from typing import Literal

import numpy as np

from testbed.common.arrays import Ints, Mask
from testbed.phy import constellations, preambles
from testbed.phy.fields import (
    Data,
    Field,
    HtHeader,
    Pilots,
    Samples,
    Symbols,
    Training,
    extended,
    is_payload,
    main_field,
    periodic,
)
from testbed.phy.table import Table
from testbed.phy.waveform import Waveform

MAX_FFT_SIZE = 8192
MAX_BURST_SAMPLES = 1 << 23
MAX_KNOWN_SAMPLES = 1 << 18  # of one field
MAX_FIELDS = 1024
MAX_LEVEL_DB = 40
HEADER_CODED_BITS = 48
HT_HEADER_SAMPLES = 240

_SYMBOL_KEYS = ("symbols", "carriers", "prefix", "level_db", "phase_deg")
FIELD_KEYS = {
    "samples": ("values", "length", "signs", "level_db", "phase_deg"),
    "silence": ("length",),
    "unknown": ("length",),
    "sync": (*_SYMBOL_KEYS, "values"),
    "training": (*_SYMBOL_KEYS, "values", "repeat"),
    "header": (*_SYMBOL_KEYS, "pilots"),
    "ht-signal": (),
    "data": (*_SYMBOL_KEYS, "pilots", "constellation", "repeat"),
}
_ANY_KEY = ("kind", *dict.fromkeys(key for keys in FIELD_KEYS.values() for key in keys))


def read_fields(table: Table, waveform: Waveform, pilots: Pilots) -> Waveform:
    """`waveform` with its fields. `pilots` serve the fields that have none of their own."""
    listed = table.tables("fields", _ANY_KEY, numbered=True)
    kinds = [each.choice("kind", FIELD_KEYS) for each in listed]
    level = _gain(table)
    if "fields" in table:
        fields = [_field(each, kind, waveform, pilots, level) for each, kind in zip(listed, kinds, strict=True)]
        _check_list(table, waveform, fields)
    else:
        fields = _usual_fields(table, waveform, pilots, level)

    # Estimators take the main data's level from `amplitudes`. Their phase is as good as the channel's, so all is
    # rotated back by it.
    main = main_field(tuple(fields)).gain
    fields = [_rotated(field, abs(main) / main, abs(main)) for field in fields]
    waveform = replace(waveform, fields=tuple(fields), amplitudes=waveform.amplitudes * abs(main))
    for index, (kind, field) in enumerate(zip(kinds, fields, strict=False)):
        if kind == "sync" and isinstance(field, Training):
            samples = preambles.known_symbols(waveform, field)
            continuation = 0 if field.is_padded else samples[-waveform.fft_size]
            fields[index] = Samples(samples, continuation, preambles.repeated_symbols(waveform, field))
    preamble = [_rotated(field, abs(main) / main, 1) for field in _preamble(table, waveform)]
    return replace(waveform, fields=(*preamble, *fields))


def read_constellation(table: Table, default: str | None = None) -> constellations.Constellation:
    return constellations.BY_NAME[table.choice("constellation", constellations.BY_NAME, default)]


def read_pilots(parent: Table, carriers: Ints, spreading: str) -> Pilots:
    table = parent.table("pilots", ("places", "values", "boost_db", "shift", "scrambled", "polarity_start"))
    if spreading == "none":
        places = table.places("places", -MAX_FFT_SIZE, MAX_FFT_SIZE, [])
        if unused := sorted(set(places) - set(carriers)):
            table.refuse("places", f"holds {unused[0]}, which is not used; add it to 'carriers' or move the pilot")
    else:
        places = table.places("places", 0, len(carriers) - 1, [])
    if places:
        values = table.sequence("values", len(places), [1] * len(places))
    else:
        values = np.array([table.values("values", 0, [])], complex)
    if np.count_nonzero(values, axis=1).max() >= len(carriers):
        table.refuse("places", "leaves no room for data; give fewer pilots")
    if spreading != "none" and not values.all():
        table.refuse("values", f"holds a 0, which {spreading} spreading cannot skip; give each pilot a value")
    boost = 10 ** (table.number("boost_db", -30, 30, 0) / 20)
    shift = table.integer("shift", 0, len(carriers) - 1, 0)
    polarity = table.flag("scrambled", False), table.integer("polarity_start", 0, 126, 0)
    return Pilots(tuple(places), boost * values, shift, *polarity)


def _usual_fields(parent: Table, waveform: Waveform, pilots: Pilots, level: complex) -> list[Field]:
    """Training with one prefix for all of it, any header, and then data with any further training among them."""
    table = parent.table("training", ("symbols", "prefix", "every", "values"))
    size, guard, is_padded = waveform.fft_size, waveform.guard, waveform.guard_type == "zp"
    symbols = table.integer("symbols", 0, 16, 2)
    prefix = table.integer("prefix", min(guard, size), size, min(2 * guard, size))
    every = table.integer("every", 0, MAX_BURST_SAMPLES, 0)
    if every and not symbols:
        table.refuse("every", "repeats the training, and there is none; set 'training.symbols' to 1 or more")
    default = list(preambles.default_training(size, waveform.carriers))
    values = np.array([table.values("values", waveform.n_used, default)])

    fields: list[Field] = [Training(symbols, (prefix, *[0] * (symbols - 1)), False, False, values)] if symbols else []
    if is_padded and guard:
        fields.append(Samples(np.zeros(guard, complex)))  # it keeps the preamble's echoes out of the first symbol
    prefixes, everywhere = (0 if is_padded else guard,), np.ones(waveform.n_used, bool)
    data = Data(every or 1, prefixes, is_padded, True, "payload", everywhere, None, level, pilots)
    if parent.flag("header", False):
        header = replace(data, repeats=False, carries="header", constellation=constellations.BPSK)
        fields.append(replace(header, count=-(-HEADER_CODED_BITS // header.fewest_cells)))
    return [*fields, data, *[Training(1, prefixes, is_padded, True, values)] * bool(every)]


def _preamble(parent: Table, waveform: Waveform) -> list[Samples]:
    if isinstance(parent.get("preamble", ""), str):
        name = parent.choice("preamble", preambles.NAMED_PREAMBLES, "none" if "fields" in parent else "802.11a")
        return preambles.named_preamble(name, waveform.fft_size, waveform.carriers)
    fields = []
    for table in parent.tables("preamble", ("period", "tones", "values", "signs")):
        period = table.integer("period", 4, MAX_FFT_SIZE // 2)
        tones = table.places("tones", -(period // 2), (period - 1) // 2)
        if len(tones) < 4:
            table.refuse("tones", "must name at least four tones, or the field looks like interference")
        signs = _signs(table)
        fields.append(periodic(preambles.sum_of_tones(period, tones, table.values("values", len(tones))), signs))
    if len(fields) > 8:
        parent.refuse("preamble", f"has {len(fields)} fields; give at most 8")
    return fields


def _signs(table: Table) -> tuple[int, ...]:
    signs = table.text("signs")
    if not re.fullmatch(r"[-+]{1,64}", signs):
        table.refuse("signs", f"is '{signs}'; give one + or - per repetition, up to 64, such as \"+++++++++-\"")
    return preambles.parse_signs(signs)


def _gain(table: Table) -> complex:
    size = 10 ** (table.number("level_db", -MAX_LEVEL_DB, MAX_LEVEL_DB, 0) / 20)
    return cmath.rect(size, math.radians(table.number("phase_deg", -360, 360, 0)))


def _field(table: Table, kind: str, waveform: Waveform, pilots: Pilots, level: complex) -> Field:
    for key in table.entries.keys() - {"kind", *FIELD_KEYS[kind]}:
        table.refuse(key, f"does not apply to a field of {kind}, which takes {', '.join(FIELD_KEYS[kind]) or 'none'}")
    if kind == "ht-signal":
        return HtHeader(np.zeros(HT_HEADER_SAMPLES, complex), is_known=False)
    if kind in ("silence", "unknown"):
        return Samples(np.zeros(table.integer("length", 1, MAX_KNOWN_SAMPLES), complex), is_known=kind == "silence")
    if kind == "samples":
        return _samples(table)

    # In a zero-padded frame, a known symbol may be cyclic instead.
    is_padded = waveform.guard_type == "zp" and "prefix" not in table
    prefixes = table.integers("prefix", 0, waveform.fft_size, 0 if is_padded else waveform.guard)
    is_filled, repeats = _filled(table, waveform), table.flag("repeat", False)
    if kind in ("sync", "training"):
        default = preambles.default_training(waveform.fft_size, waveform.carriers)[is_filled]
        given = table.sequence("values", len(default), list(default))
        values = np.zeros((len(given), waveform.n_used), complex)
        values[:, is_filled] = given * _gain(table)
        count = table.integer("symbols", 1, MAX_KNOWN_SAMPLES // waveform.fft_size, len(values))
        return Training(count, prefixes, is_padded, repeats, values)

    if waveform.guard_type == "zp" and not is_padded:
        table.refuse("prefix", 'does not apply to zero-padded data; remove it, or set guard_type = "cp"')
    if not is_padded and min(prefixes) < waveform.guard:
        table.refuse("prefix", f"is shorter than the 'guard' of {waveform.guard}; set 'guard' to the shortest prefix")
    carries: Literal["header", "payload"] = "header" if kind == "header" else "payload"
    constellation = read_constellation(table) if "constellation" in table else None
    pilots = read_pilots(table, waveform.carriers, "none") if "pilots" in table else pilots
    is_pilot = np.isin(waveform.carriers, np.compress(pilots.values.all(axis=0), pilots.places))
    if not pilots.shift and not np.any(is_filled & ~is_pilot):
        table.refuse("carriers", 'are all pilots; give some for data, or set kind = "training"')
    field = Data(1, prefixes, is_padded, repeats, carries, is_filled, constellation, _gain(table) * level, pilots)
    if kind == "header":
        least = -(-HEADER_CODED_BITS // field.fewest_cells)
        return replace(field, count=table.integer("symbols", least, 64, least), constellation=constellations.BPSK)
    count = table.integer("symbols", 1, MAX_BURST_SAMPLES // waveform.symbol_samples, 1)
    return replace(field, count=count, repeats=repeats or "symbols" not in table)


def _samples(table: Table) -> Samples:
    period = table.sequence("values", 1)[:, 0] * _gain(table)
    if "signs" not in table:
        return extended(period, table.integer("length", len(period), MAX_KNOWN_SAMPLES, len(period)))
    if "length" in table:
        table.refuse("length", "and 'signs' both say how often the values are sent; remove one")
    return periodic(period, _signs(table))


def _filled(table: Table, waveform: Waveform) -> Mask:
    places = table.places("carriers", -MAX_FFT_SIZE, MAX_FFT_SIZE, waveform.carriers.tolist())
    if unused := sorted(set(places) - set(waveform.carriers.tolist())):
        table.refuse("carriers", f"holds {unused[0]}, which is not used; add it to the waveform's 'carriers'")
    if not places or places != sorted(places):
        table.refuse("carriers", "must name some carriers, in rising order")
    return np.isin(waveform.carriers, places)


def _check_list(table: Table, waveform: Waveform, fields: list[Field]) -> None:
    for key in ("training", "header", "segments"):
        if key in table:
            table.refuse(key, "does not go with 'fields'; remove it, and list it as a field")
    if len(fields) > MAX_FIELDS:
        table.refuse("fields", f"are {len(fields)}; give at most {MAX_FIELDS}")
    if not any(map(is_payload, fields)):
        table.refuse("fields", 'hold no data; add a field with kind = "data"')
    first = [is_payload(field) for field in fields].index(True)
    if any(isinstance(field, Data) and field.carries == "header" for field in fields[first:]):
        table.refuse("fields", "have a header after data; move it before them")
    repeating = [field for field in fields if isinstance(field, Symbols) and field.repeats]
    if repeating != fields[len(fields) - len(repeating) :]:
        table.refuse("fields", "go on after one that repeats; give its 'symbols', or move it to the end")
    if sum(field.count * (1 if is_payload(field) else -1) for field in repeating) < 0:
        table.refuse("fields", "repeat more training than data; let more data repeat")
    if sum(waveform.samples_in(field) for field in fields) > MAX_BURST_SAMPLES:
        table.refuse("fields", f"last over {MAX_BURST_SAMPLES:,} samples, the most in a burst; give fewer symbols")


def _rotated(field: Field, rotation: complex, main_level: float) -> Field:
    """The field times `rotation`, with the gain of any data counted from `main_level`."""
    if isinstance(field, Samples):
        return replace(field, samples=field.samples * rotation, continuation=field.continuation * rotation)
    if isinstance(field, Training):
        return replace(field, values=field.values * rotation)
    gain = field.gain * rotation / main_level
    pilots = replace(field.pilots, values=field.pilots.values * rotation)
    return replace(field, gain=1 if abs(gain - 1) < 1e-9 else gain, pilots=pilots)
