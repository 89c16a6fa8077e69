"""Channels by name: `hiperlan2-a`, `exponential:rms_ns=50,doppler_hz=20`, `taps:1,0,0.5j`."""

import cmath
import math
import re
from dataclasses import replace
from functools import lru_cache

import numpy as np

from testbed.channel.profiles import TABLES, DelayProfile, fading_profile
from testbed.common.errors import UsageError, suggest
from testbed.common.units import BOOLEANS, parse_hz

MAX_PATHS = 1024
LIGHT_M_PER_S = 299_792_458.0

# Each model, with the options that are its own.
MODELS: dict[str, tuple[str, ...]] = {
    "awgn": (),
    "flat": (),
    "exponential": ("rms_ns",),
    **dict.fromkeys(TABLES, ()),
    "rayleigh": ("taps", "decay", "first_db"),
    "paths": ("delays_ns", "powers_db"),
    "taps": (),
}
_FIXED_MODELS = ("awgn", "taps")
_FADING_OPTIONS = ("doppler_hz", "speed_mps", "carrier_hz", "rice_k")
_COMMON_OPTIONS = ("unit_gain", "on_samples", "lag")

# Names are matched without their punctuation.
_SPELLINGS = {
    **{name.replace("-", ""): name for name in MODELS},
    **{stem + x: f"hiperlan2-{x}" for stem in ("", "hiperlan", "hl2", "bran") for x in "abcde"},
    **dict.fromkeys(("tu", "tu6", "cost207", "cost207tu", "typicalurban"), "cost207-tu6"),
    **dict.fromkeys(("jakes", "flatjakes", "flatfading"), "flat"),
    **dict.fromkeys(("none", "ideal"), "awgn"),
    "tu12": "cost207-tu12",
    "exp": "exponential",
}
_SHORT_KEYS = {"rms": "rms_ns", "doppler": "doppler_hz", "speed": "speed_mps", "carrier": "carrier_hz", "k": "rice_k"}


@lru_cache(maxsize=256)
def parse_channel(text: str) -> DelayProfile:
    """The profile that `text` names. Raises UsageError with the cause and the fix."""
    try:
        name, values, options = _split(text)
        profile = _fixed(name, values) if name in _FIXED_MODELS else _fading(name, options)
        return replace(
            profile,
            lag=_number(options, "lag", 0, 0, 1e4),
            on_samples=_switch(options, "on_samples"),
            doppler_hz=_doppler_hz(options),
            unit_gain=_switch(options, "unit_gain"),
        )
    except UsageError as error:
        raise UsageError(f"channel {text[:60]!r}: {error}") from None


def with_option(text: str, key: str, value: object) -> str:
    """The channel `text` with one more option."""
    return f"{text}{',' if ':' in text else ':'}{key}={value}"


def _split(text: str) -> tuple[str, list[str], dict[str, str]]:
    """The model's name, its bare values and its options."""
    head, _, tail = text.lower().replace("−", "-").partition(":")
    name = _SPELLINGS.get(re.sub(r"[\s_/-]", "", head))
    if name is None:
        raise UsageError(f"no such model; {suggest(head.strip(), MODELS)}")
    allowed = MODELS[name] + (() if name in _FIXED_MODELS else _FADING_OPTIONS) + _COMMON_OPTIONS
    values, options = [], {}
    for item in filter(None, (item.strip() for item in tail.split(","))):
        key, equals, value = (part.strip() for part in item.partition("="))
        key = _SHORT_KEYS.get(key, key.replace("-", "_"))
        if not equals and key in ("unit_gain", "on_samples"):
            value = "true"
        elif not equals and name == "taps":
            values.append(item)
            continue
        elif not equals:
            raise UsageError(f"write '{item}' as option=value, with an option from {', '.join(allowed)}")
        if key in _FADING_OPTIONS and key not in allowed:
            raise UsageError(f"{name} does not fade, so it takes no {key}; use flat or a multipath model")
        if key not in allowed:
            raise UsageError(f"unknown option '{key}'; {suggest(key, allowed)}")
        if key in options:
            raise UsageError(f"{key} is given twice")
        options[key] = value
    return name, values, options


def _fixed(name: str, values: list[str]) -> DelayProfile:
    taps = tuple(_tap(value) for value in values) if name == "taps" else (1 + 0j,)
    if not any(abs(tap) > 1e-9 for tap in taps) or len(taps) > MAX_PATHS:
        raise UsageError(f"give 1 to {MAX_PATHS} taps, not all zero, like taps:1,0,0.5j")
    return DelayProfile(tuple(map(float, range(len(taps)))), (0.0,) * len(taps), taps, in_samples=True)


def _tap(text: str) -> complex:
    try:
        tap = complex(re.sub(r"\s*([-+])\s*", r"\1", text.strip("[]() ")).replace("i", "j"))
    except ValueError:
        tap = cmath.nan
    if not math.hypot(tap.real, tap.imag) <= 1e6:
        raise UsageError(f"cannot read the tap '{text}'; write taps like 1,0,0.3-0.5j, each below 1e6")
    return tap


def _fading(name: str, options: dict[str, str]) -> DelayProfile:
    rice_k = _number(options, "rice_k", TABLES[name].rice_k if name in TABLES else 0, 0, 1e6)
    if name == "flat":
        return fading_profile(np.zeros(1), np.ones(1), rice_k)
    if name == "rayleigh":
        count = _number(options, "taps", 8, 1, MAX_PATHS)
        if count != int(count):
            raise UsageError(f"taps must be a whole number, not {count:g}")
        delays = np.arange(count, dtype=float)
        powers = np.exp(-delays / _number(options, "decay", math.inf, 0.01, math.inf))
        powers[0] *= 10 ** (_number(options, "first_db", 0, -100, 100) / 10)
        return fading_profile(delays, powers, rice_k, in_samples=True)
    if name == "exponential":
        # Paths down to -35 dB, at a spacing that falls between the samples of any usual clock.
        steps = np.arange(36.0)
        shape = fading_profile(steps, np.exp(-steps * 0.23))
        scale = _number(options, "rms_ns", 50, 1e-3, 1e9) * 1e-9 / shape.rms_spread_s(1.0)
        return fading_profile(steps * scale, shape.mean_powers(), rice_k)
    if name == "paths":
        delays_ns, powers_db = _numbers(options, "delays_ns", 0, 1e9), _numbers(options, "powers_db", -200, 200)
        if len(delays_ns) != len(powers_db) or len(delays_ns) > MAX_PATHS:
            raise UsageError(f"give as many powers_db as delays_ns, and at most {MAX_PATHS}")
    else:
        delays_ns, powers_db = TABLES[name].delays_ns, TABLES[name].powers_db
    return fading_profile(np.array(delays_ns) * 1e-9, 10 ** (np.array(powers_db) / 10), rice_k)


def _doppler_hz(options: dict[str, str]) -> float:
    if "speed_mps" in options and "doppler_hz" in options:
        raise UsageError("give doppler_hz or speed_mps, not both")
    carrier_hz = parse_hz(options.get("carrier_hz", 5.2e9), "carrier_hz")
    doppler_hz = parse_hz(options.get("doppler_hz", 0), "doppler_hz")
    if doppler_hz < 0 or carrier_hz <= 0:
        raise UsageError("doppler_hz and carrier_hz must be positive")
    return doppler_hz or _number(options, "speed_mps", 0, 0, 1e5) * carrier_hz / LIGHT_M_PER_S


def _switch(options: dict[str, str], key: str) -> bool:
    if options.get(key, "false") not in BOOLEANS:
        raise UsageError(f"{key} must be true or false, not '{options[key]}'")
    return BOOLEANS[options.get(key, "false")]


def _number(options: dict[str, str], key: str, default: float, low: float, high: float) -> float:
    if key not in options:
        return default
    try:
        value = float(options[key])
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise UsageError(f"{key} must be a number from {low:g} to {high:g}, not '{options[key]}'")
    return value


def _numbers(options: dict[str, str], key: str, low: float, high: float) -> tuple[float, ...]:
    if key not in options:
        raise UsageError(f"{key} is missing; write it like paths:delays_ns=0/70/200,powers_db=0/-3/-10")
    return tuple(_number({key: item}, key, 0, low, high) for item in options[key].split("/"))
