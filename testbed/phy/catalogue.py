"""Finding a waveform: a preset, a user's TOML file, or a description stored with a recording."""

import copyreg
import json
import tomllib
from collections.abc import Mapping
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from testbed.common.errors import UsageError, suggest
from testbed.common.textfiles import read_toml
from testbed.phy.constellations import CONSTELLATIONS, Constellation
from testbed.phy.description import build_waveform
from testbed.phy.layout import default_length, layout_for
from testbed.phy.waveform import Waveform

PRESETS = Path(__file__).parent / "presets"
DEFAULT_PRESET = "wifi"

# Setting the key drops these from the description underneath, since they say the same thing another way.
_REPLACES = {
    "length": ("symbols",),
    "symbols": ("length",),
    "constellation": ("modes", "rate", "mcs"),
    "modes": ("constellation", "code_rate", "rate", "mcs"),
    "rate": ("mcs",),
    "mcs": ("rate",),
    "fields": ("training", "header", "segments", "length", "symbols"),
}


def preset_names() -> list[str]:
    return sorted(_preset_stems(), key=lambda name: (not name.startswith("wifi"), name))


@cache  # a loop of short receptions would spend a quarter of its time on listing the folder
def _preset_stems() -> tuple[str, ...]:
    return tuple(path.stem for path in PRESETS.glob("*.toml"))


def preset_text(name: str) -> str:
    """The preset's TOML, comments included, for a user to copy."""
    return _preset_path(name).read_text(encoding="utf-8")


def load_waveform(source: str | Path | Mapping[str, Any] | Waveform = DEFAULT_PRESET, **changes: Any) -> Waveform:
    """A preset's name, a TOML file or a description, with top-level keys replaced by those `changes` that are not None.

    A name or file may carry its changes along: `hiperlan2:preamble=downlink,guard=8`.
    """
    origin = "waveform"
    if isinstance(source, Waveform):
        source = source.description
    if isinstance(source, Mapping):
        description = dict(source)
    else:
        path, typed = _locate(str(source))
        origin = f"waveform {path.stem if path.parent == PRESETS else path}"
        description = {"name": path.stem, **(_read_preset if path.parent == PRESETS else read_toml)(path)}
        changes = {**typed, **{key: value for key, value in changes.items() if value is not None}}
    try:
        description = _merge(_resolve(description), {key: value for key, value in changes.items() if value is not None})
        return _build(json.dumps(description, sort_keys=True, default=_as_json))
    except UsageError as error:
        raise UsageError(f"{origin}: {error}") from None


def _constellation(index: int) -> Constellation:
    return CONSTELLATIONS[index]


# Both are compared and cached by their identity, so unpickling must find them again rather than make copies.
copyreg.pickle(Waveform, lambda waveform: (load_waveform, (waveform.description,)))
copyreg.pickle(Constellation, lambda constellation: (_constellation, (constellation.index,)))


def _as_json(value: Any) -> Any:
    """NumPy's arrays and numbers as Python's; complex numbers, and anything else, as text."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


@lru_cache(32)
def _build(description: str) -> Waveform:
    """Equal descriptions give the same object, so that everything cached for it is shared."""
    waveform = build_waveform(json.loads(description))
    layout_for(waveform, waveform.mode(), default_length(waveform, waveform.mode()))  # refuses an impossible size
    return waveform


_read_preset = cache(read_toml)  # parsing one takes longer than receiving a burst


def _preset_path(name: str) -> Path:
    if name.lower() not in preset_names():
        raise UsageError(f"unknown waveform '{name}'; {suggest(name, preset_names())} (or give a TOML file)")
    return PRESETS / f"{name.lower()}.toml"


def _locate(text: str) -> tuple[Path, dict[str, Any]]:
    name, colon, options = text.rpartition(":")
    if not colon or "=" not in options:
        name, options = text, ""
    changes: dict[str, Any] = {}
    for option in filter(None, options.split(",")):
        dotted, _, value = (part.strip() for part in option.partition("="))
        *tables, key = dotted.lower().split(".", 1)
        try:
            parsed = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            parsed = value
        changes = _merge(changes, {tables[0]: {key: parsed}} if tables else {key: parsed})
    is_file = name.lower() not in preset_names() and (name.lower().endswith(".toml") or Path(name).is_file())
    return (Path(name) if is_file else _preset_path(name)), changes


def _resolve(description: dict[str, Any]) -> dict[str, Any]:
    """Fill in from the preset that `based_on` names, so that a stored description stands alone."""
    if "based_on" not in description:
        return description
    changes = dict(description)
    base = str(changes.pop("based_on"))
    if base.lower() not in preset_names():
        raise UsageError(f"'based_on' is '{base}'; {suggest(base, preset_names())}")
    return _merge({**_resolve(_read_preset(_preset_path(base))), "name": base.lower()}, changes)


def _merge(base: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    dropped = {other for key in changes for other in _REPLACES.get(key, ())}
    merged = {key: value for key, value in base.items() if key not in dropped}
    if changes.get("code") == "none" and "modes" not in changes:
        merged = _without_code(merged)
    training = changes.get("training")
    if isinstance(training, Mapping) and training.get("symbols") == 0 and merged.get("decode_with") == "lmmse":
        del merged["decode_with"]  # it needs the training
    for key, value in changes.items():
        if isinstance(value, Mapping) and isinstance(merged.get(key), Mapping):
            inherited = {k: v for k, v in merged[key].items() if not (k == "values" and "places" in value)}
            value = {**inherited, **value}
        merged[key] = value
    return merged


def _without_code(description: dict[str, Any]) -> dict[str, Any]:
    """Code rates, and a list of modes that differ by them, mean nothing once the code is off."""
    return {key: value for key, value in description.items() if key not in ("code_rate", "modes", "rate", "mcs")}
