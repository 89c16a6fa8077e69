"""Frequencies, decibels and switches, as people type and read them."""

import math
import re

from testbed.common.errors import UsageError

BOOLEANS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_FREQUENCY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([kmg]?)(?:hz|s/s|sps)?")


def parse_hz(value: object, name: str = "frequency") -> float:
    """Read `2.437G`, `2437 MHz`, `20 MS/s` or `2.437e9`. An `m` is mega in either case."""
    match = _FREQUENCY.fullmatch(str(value).strip().lower().replace("−", "-"))
    hz = float(match[1]) * _PREFIXES[match[2]] if match else math.nan
    if not math.isfinite(hz):
        raise UsageError(f"{name}: cannot read {value!r} as a frequency; write it like 2.437G, 2437 MHz or 2.437e9")
    return round(hz, 6)


def format_hz(hz: float, unit: str = "Hz") -> str:
    """`2.437 GHz`, or `20 MS/s` with unit="S/s"."""
    for prefix, scale in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if abs(hz) >= scale:
            return f"{hz / scale:.7g} {prefix}{unit}"
    return f"{hz:.7g} {unit}"


def decibels(ratio: float) -> float:
    """A power ratio in dB, held within ±300 so that it is always finite."""
    return -300.0 if ratio < 1e-30 else 300.0 if ratio > 1e30 else 10 * math.log10(ratio)
