"""A StreamInfo as SigMF metadata, and back. Recordings store it, and ZeroMQ senders announce it.

It has one optional extension, `testbed`, with these keys in `global`:

- `testbed:version`: 1. A later version is refused.
- `testbed:simulated`: whether the samples are simulated.
- `testbed:transmission`: `waveform` (its whole description), `rate_mbps`, `length` and `seed`.
- `testbed:truth`: the true channel of a simulated link, as `truth_tags` describes it.

`core:sha512` is neither written nor checked.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

from testbed.common.errors import TestbedError, UsageError
from testbed.common.textfiles import encoding_of
from testbed.common.units import parse_hz
from testbed.iq.options import MAX_RATE_HZ, MIN_RATE_HZ
from testbed.iq.stream import StreamInfo

SIGMF_VERSION = "1.2.0"
FORMAT_VERSION = 1  # of the `testbed` extension
GENERATOR = "testbed"  # of our annotations
CREDIT_KEYS = ("core:author", "core:license", "core:hw")
MAX_METADATA_BYTES = 256 << 20


def describe(info: StreamInfo, datatype: str) -> dict[str, Any]:
    """The metadata of a recording with one capture and no annotations."""
    fields = {
        "core:datatype": datatype,
        "core:version": SIGMF_VERSION,
        "core:sample_rate": info.sample_rate_hz,
        "core:description": info.description or None,
        **info.credit,
        "core:recorder": "testbed",
        "core:extensions": [
            {"name": "testbed", "version": f"{FORMAT_VERSION}.0.0", "optional": True},
            *info.kept.extensions,
        ],
        "testbed:version": FORMAT_VERSION,
        "testbed:simulated": info.simulated,
        "testbed:transmission": dict(info.transmission) or None,
    }
    tuning = {} if info.frequency_hz is None else {"core:frequency": info.frequency_hz}
    known = {key: value for key, value in fields.items() if value is not None}
    return {"global": known, "captures": [{"core:sample_start": 0, **tuning}], "annotations": []}


def parse(data: bytes, name: str) -> dict[str, Any]:
    """Metadata whose `global` is an object and whose `captures` is a list of objects."""
    try:
        metadata = json.loads(data.decode(encoding_of(data), errors="replace"))
    except (ValueError, RecursionError) as error:
        raise TestbedError(f"{name} is not valid JSON: {error}") from None
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise TestbedError(f"{name} is not SigMF metadata: it has no 'global' object")
    captures = metadata["captures"] = metadata.get("captures") or [{}]
    if not isinstance(captures, list) or not all(isinstance(capture, dict) for capture in captures):
        raise TestbedError(f"{name}: 'captures' must be a list of objects")
    return metadata


def stream_info(metadata: Mapping[str, Any], name: str) -> StreamInfo:
    fields = metadata["global"]
    version = whole_number(fields, "testbed:version", name, FORMAT_VERSION)
    if version > FORMAT_VERSION:
        raise TestbedError(
            f"{name} has format version {version}, and this reads up to {FORMAT_VERSION}; upgrade testbed"
        )
    transmission = fields.get("testbed:transmission") or {}
    if not isinstance(transmission, dict):
        raise TestbedError(f"{name}: testbed:transmission must be an object")
    rate_hz = hertz(fields.get("core:sample_rate"))
    notes = []
    if rate_hz is None or not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        rate_hz = None
        if "core:sample_rate" in fields:
            notes.append(
                f"core:sample_rate is {str(fields['core:sample_rate'])[:40]}, which is no rate, and is ignored"
            )
    return StreamInfo(
        name=name,
        sample_rate_hz=rate_hz,
        frequency_hz=hertz(metadata["captures"][0].get("core:frequency")),
        simulated=fields.get("testbed:simulated") is True,
        description=str(fields.get("core:description") or ""),
        credit={key: fields[key] for key in CREDIT_KEYS if isinstance(fields.get(key), str)},
        transmission=transmission,
        notes=tuple(notes),
    )


def hertz(value: object) -> float | None:
    """A frequency, also where a tool wrote it as text; None if there is none."""
    try:
        return parse_hz(value)
    except UsageError:
        return None


def whole_number(table: Mapping[str, Any], key: str, name: str, default: int = 0) -> int:
    value = table.get(key, default)
    if isinstance(value, float) and math.isfinite(value) and value.is_integer():
        value = int(value)
    if type(value) is not int or not 0 <= value < 1 << 63:
        raise TestbedError(f"{name}: {key} must be a whole number from 0, not {str(value)[:40]}")
    return value
