"""From the table in a waveform's TOML file to a checked `Waveform`."""

import re
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any, get_args

import numpy as np

from testbed.common.arrays import Ints, Real
from testbed.common.units import parse_hz
from testbed.phy.cdma import read_chips, read_comb, signature
from testbed.phy.coding import CODES, PUNCTURING, Code
from testbed.phy.field_tables import MAX_BURST_SAMPLES, MAX_FFT_SIZE, read_constellation, read_fields, read_pilots
from testbed.phy.fields import Data, HtHeader, Training, is_payload
from testbed.phy.ht_signal import LONG_GUARD, SHORT_GUARD
from testbed.phy.table import Table
from testbed.phy.waveform import Equaliser, Framing, GuardType, Mode, Segment, Spreading, Waveform

UNNAMED = "custom"  # the name of a waveform whose description gives none
FORMAT_VERSION = 1
MAX_POLYNOMIAL_SIZE = 2048  # its spreading is a dense matrix
NAMING_BANDWIDTH_MHZ = 20

KEYS = (
    *("version", "name", "summary", "bandwidth", "fft_size", "guard", "guard_type", "carriers", "spreading"),
    *("pilots", "training", "preamble", "header", "code", "code_rate", "constellation", "modes", "loading"),
    *("segments", "framing", "rate", "length", "symbols", "window", "oversampling", "rolloff", "decode_with"),
    *("equaliser", "flat", "fields", "level_db", "phase_deg", "interleaver_columns", "mcs", "smoothing"),
    *("users", "user", "chips"),
)


def build_waveform(description: Mapping[str, Any]) -> Waveform:
    if isinstance(version := description.get("version"), int) and version > FORMAT_VERSION:
        Table({}, ()).refuse("version", f"is {version}, and this testbed reads up to {FORMAT_VERSION}; update it")
    table = Table(description, KEYS)
    table.integer("version", 1, FORMAT_VERSION, FORMAT_VERSION)
    fft_size = table.integer("fft_size", 8, MAX_FFT_SIZE)
    guard = table.get("guard", fft_size // 4)
    if isinstance(guard, int) and guard > fft_size:
        table.refuse("guard", f"is {guard}, longer than the symbol; give at most fft_size, {fft_size}")
    guard = table.integer("guard", 0, fft_size, fft_size // 4)
    band = -(fft_size // 2), (fft_size - 1) // 2
    carriers = np.array(sorted(table.places("carriers", *band, [f"{band[0]}..{band[1]}"])), int)
    if len(carriers) < 2:
        table.refuse("carriers", "must name at least two carriers")
    spreading = table.choice("spreading", get_args(Spreading), "none")
    pilots = read_pilots(table, carriers, spreading)
    users, user, carriers, pilots = read_comb(table, carriers, pilots)
    chips = read_chips(table, len(carriers), pilots)
    amplitudes, loading = _loading(table, carriers)
    code = CODES[table.choice("code", CODES, "none")]
    modes = _modes(table, code, (len(carriers) - len(pilots.places)) / chips / (fft_size + guard))
    bandwidth_hz = parse_hz(table.get("bandwidth", 20e6), "'bandwidth'")
    if not 1 <= bandwidth_hz <= 1e10:
        table.refuse("bandwidth", f'is {bandwidth_hz:g} Hz; give one from 1 Hz to 10 GHz, such as "20M"')
    if "length" in table and "symbols" in table:
        table.refuse("length", "and 'symbols' both give the burst's size; remove one")
    waveform = Waveform(
        name=table.text("name", UNNAMED),
        summary=table.text("summary", ""),
        bandwidth_hz=bandwidth_hz,
        fft_size=fft_size,
        guard=guard,
        guard_type=table.choice("guard_type", get_args(GuardType), "cp"),
        carriers=carriers,
        amplitudes=amplitudes * signature(len(carriers), user) if chips > 1 else amplitudes,
        loading=loading,
        segments=tuple(
            Segment(segment.integer("symbols", 1, MAX_BURST_SAMPLES), read_constellation(segment))
            for segment in table.tables("segments", ("symbols", "constellation"))
        ),
        spreading=spreading,
        users=users,
        user=user,
        chips=chips,
        fields=(),
        code=code,
        interleaver_columns=table.integer("interleaver_columns", 1, MAX_FFT_SIZE, 16),
        framing=table.choice("framing", get_args(Framing), "mpdu"),
        modes=modes,
        default_rate_mbps=table.number("rate", 0, 1e3, modes[0].rate_mbps),
        default_length=table.integer("length", 1, MAX_BURST_SAMPLES) if "length" in table else None,
        default_symbols=None if "length" in table else table.integer("symbols", 1, MAX_BURST_SAMPLES, 100),
        flat=table.flag("flat", False),
        smoothing=table.flag("smoothing", True),
        window=table.flag("window", False),
        oversampling=table.integer("oversampling", 1, 16, 1),
        rolloff=table.number("rolloff", 0.1, 1, 0.25),
        decode_with=table.text("decode_with", ""),
        equaliser=table.choice("equaliser", get_args(Equaliser), "overlap-add"),
        description={**description, "version": FORMAT_VERSION},
    )
    waveform = read_fields(table, waveform, pilots)
    has_training = any(isinstance(field, Training) for field in waveform.fields)
    if not has_training and not waveform.pilots.places:
        key, fault = ("fields", "hold no training") if "fields" in table else ("training.symbols", "is 0")
        table.refuse(key, f"{fault} and there are no pilots; give some of either, or nothing can decode")
    if "decode_with" not in table:
        trained = "lmmse" if waveform.smoothing else "ls"
        waveform = replace(waveform, decode_with=trained if has_training else "pilot-wiener")
    if waveform.is_ht:
        _check_ht(table, waveform)
        waveform = _with_ht_modes(table, waveform)
    payload = [field for field in waveform.fields if isinstance(field, Data) and is_payload(field)]
    if not payload[-1].repeats and "length" not in table and "symbols" not in table:
        waveform = replace(waveform, default_symbols=sum(field.count for field in payload))
    _check_together(table, waveform)
    return waveform


def _loading(parent: Table, carriers: Ints) -> tuple[Real, Ints]:
    amplitudes, loading = np.ones(len(carriers)), np.full(len(carriers), -1, np.int8)
    for table in parent.tables("loading", ("carriers", "constellation", "power_db")):
        chosen = np.isin(carriers, table.places("carriers", -MAX_FFT_SIZE, MAX_FFT_SIZE))
        if not chosen.any():
            table.refuse("carriers", "names no used carrier; choose among those in 'carriers'")
        if "power_db" in table:
            amplitudes[chosen] = 10 ** (table.number("power_db", -40, 40) / 20)
        if "constellation" in table:
            loading[chosen] = read_constellation(table).index
    return amplitudes, loading


def _modes(parent: Table, code: Code, cells_per_sample: float) -> tuple[Mode, ...]:
    tables = parent.tables("modes", ("rate", "constellation", "code_rate", "signal"))
    for key in ("constellation", "code_rate"):
        if tables and key in parent:
            parent.refuse(key, "and 'modes' both choose the modulation; remove one")
    if len(tables) > 16:
        parent.refuse("modes", f"lists {len(tables)} modes; give at most 16")
    modes: list[Mode] = []
    for number, table in enumerate(tables or [parent]):
        constellation = read_constellation(table, "qpsk")
        if not code.memory and table.text("code_rate", "1") != "1":
            table.refuse("code_rate", 'needs a code; set code = "k7" or "k5", or remove it')
        code_rate = table.choice("code_rate", PUNCTURING, "1/2") if code.memory else "1"
        computed = NAMING_BANDWIDTH_MHZ * cells_per_sample * constellation.bits * float(Fraction(code_rate))
        signal = table.text("signal", f"{(13 + number) % 16:04b}")
        if not re.fullmatch(r"[01]{4}", signal):
            table.refuse("signal", f"is '{signal}'; give four bits such as \"1101\"")
        mode = Mode(
            table.number("rate", 1e-3, 1e3, max(round(computed, 3), 1e-3)), constellation, code_rate, int(signal, 2)
        )
        for key, clash in (
            ("rate", any(other.rate_mbps == mode.rate_mbps for other in modes)),
            ("signal", any(other.signal == mode.signal for other in modes)),
        ):
            if clash:
                table.refuse(key, "is the same for two modes; give each its own")
        modes.append(mode)
    return tuple(modes)


def _check_ht(table: Table, waveform: Waveform) -> None:
    """HT-SIG must follow 802.11a's preamble, and be able to announce the frame."""
    places = [index for index, field in enumerate(waveform.fields) if isinstance(field, HtHeader)]
    opens_so = waveform.preamble_samples == waveform.short_samples == 320 and places == [len(waveform.preamble)]
    has_rows = any(isinstance(field, Data) and not is_payload(field) for field in waveform.fields)
    rules = {
        "fft_size": (waveform.fft_size == 64, "be 64"),
        "guard": (
            waveform.guard in (LONG_GUARD, SHORT_GUARD),
            f"be {LONG_GUARD}, or {SHORT_GUARD} for the short guard",
        ),
        "guard_type": (waveform.guard_type == "cp", 'be "cp"'),
        "preamble": (table.get("preamble", "") == "802.11a", 'be "802.11a"'),
        "framing": (waveform.has_mpdus, 'be "mpdu" or "a-mpdu"'),
        "code": (waveform.code.name == "k7", 'be "k7"'),
        "modes": (all(mode.signal < 8 for mode in waveform.modes), "give each mode its MCS, 0 to 7, as its 'signal'"),
        "level_db": ("level_db" not in table, "be left out"),
        "phase_deg": ("phase_deg" not in table, "be left out"),
        "fields": (
            opens_so and not has_rows and waveform.training.symbols > 0,
            "begin with 160 samples of sync, then ht-signal as the only header, and have training before the data",
        ),
    }
    for key, (holds, rule) in rules.items():
        if not holds:
            table.refuse(key, f"must {rule} in an 802.11n frame")


def _with_ht_modes(table: Table, waveform: Waveform) -> Waveform:
    """The standard names the rates to one decimal. They change with the guard, so `mcs` can choose the default."""
    modes = {mode.signal: replace(mode, rate_mbps=round(mode.rate_mbps, 1)) for mode in waveform.modes}
    if "mcs" in table and "rate" in table:
        table.refuse("mcs", "and 'rate' both choose the mode; remove one")
    if (mcs := table.integer("mcs", 0, 7, waveform.modes[0].signal)) not in modes:
        table.refuse("mcs", f"names no mode; choose from {', '.join(map(str, modes))}")
    rate_mbps = waveform.default_rate_mbps if "rate" in table else modes[mcs].rate_mbps
    return replace(waveform, modes=tuple(modes.values()), default_rate_mbps=rate_mbps)


def _check_together(table: Table, waveform: Waveform) -> None:
    """Refuse keys that are each valid and do not fit each other."""
    for key in ("mcs", "smoothing"):
        if key in table and not waveform.is_ht:
            table.refuse(key, "is for 802.11n; use the waveform wifi-n, or remove it")
    if not any(abs(mode.rate_mbps - waveform.default_rate_mbps) < 5e-4 for mode in waveform.modes):
        table.refuse("rate", f"names no mode; choose from {', '.join(f'{m.rate_mbps:g}' for m in waveform.modes)}")
    if waveform.guard_type == "cp" and waveform.equaliser != "overlap-add":
        table.refuse("equaliser", 'chooses among the receivers for zero padding; set guard_type = "zp" or remove it')
    if waveform.spreading == "none":
        return
    clashes = {
        "users": waveform.users > 1,
        "carriers": waveform.n_used < waveform.fft_size,
        "header": waveform.header,
        "fields": "fields" in table,
        "loading": "loading" in table,
        "pilots.shift": waveform.pilots.shift > 0,
        "equaliser": waveform.equaliser != "overlap-add",
    }
    for key, clash in clashes.items():
        if clash:
            table.refuse(key, f"does not apply to {waveform.spreading} spreading; remove it")
    if waveform.spreading == "polynomial" and waveform.fft_size > MAX_POLYNOMIAL_SIZE:
        table.refuse("fft_size", f"must be at most {MAX_POLYNOMIAL_SIZE} with polynomial spreading")
