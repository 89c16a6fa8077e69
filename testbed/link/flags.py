"""From the flags of the commands, which are the keywords of the Python API too, to the settings that they mean."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

from testbed.common.errors import UsageError
from testbed.common.units import parse_hz
from testbed.iq.open import Address, is_radio
from testbed.iq.options import SourceOptions
from testbed.radio.pluto.settings import Direction, RadioSettings, radio_settings

if TYPE_CHECKING:
    from testbed.link.rx_settings import RxSettings
    from testbed.phy.waveform import Waveform

Hertz = float | str  # 2.437e9 or "2.437G"


class FileFlags(TypedDict, total=False):
    """How to read a recording. As in all these, None is the same as leaving one out."""

    format: str | None
    sample_rate: Hertz | None
    variable: str | None
    iq_channel: int | None
    time_axis: str | None
    skip_bytes: int | None
    carrier: Hertz | None
    q_file: str | Path | None


class SourceFlags(FileFlags, total=False):
    """How to open a recording or a radio."""

    frequency: Hertz | None
    gain: float | str | None
    profile: str | Path | None


class RxFlags(SourceFlags, total=False):
    """How to receive it."""

    shift: Hertz | None
    swap_iq: bool | None
    bandwidth: Hertz | None
    rate: float | None
    length: int | None
    seed: int | None
    decode_with: str | None
    equaliser: str | None
    station: str | None


def source_options(flags: FileFlags) -> SourceOptions:
    q_file = flags.get("q_file")
    return SourceOptions(
        format=flags.get("format"),
        sample_rate_hz=_hertz(flags, "sample_rate"),
        variable=flags.get("variable"),
        iq_channel=flags.get("iq_channel"),
        time_axis=flags.get("time_axis"),
        skip_bytes=flags.get("skip_bytes") or 0,
        carrier_hz=_hertz(flags, "carrier"),
        q_file=None if q_file is None else str(q_file),
    )


def radio_for(
    direction: Direction, address: Address, flags: SourceFlags, cyclic: bool | None = None
) -> RadioSettings | None:
    """The radio's settings, or None if `address` is not a radio. Its flags are then refused, and not ignored."""
    profile, gain = flags.get("profile"), flags.get("gain")
    if is_radio(address):
        path = None if profile is None else Path(profile)
        return radio_settings(direction, path, flags.get("frequency"), gain, cyclic=cyclic)
    for flag, value in (("--profile", profile), ("--gain", gain), ("--cyclic" if cyclic else "--one-shot", cyclic)):
        if value is not None:
            raise UsageError(f"{flag} is for a radio (ip:HOST or usb:ADDRESS), and {address} is not one")
    return None


def rx_settings_for(
    source: Address,
    flags: RxFlags,
    waveform: "str | Path | Mapping[str, Any] | Waveform | None" = None,
    estimators: Iterable[str] | None = None,
    reference: Address | None = None,
    *,
    truth: bool = True,
    score_all: bool = False,
) -> "RxSettings":
    from testbed.link.rx_settings import RxSettings  # `info` and `learn` start without the receiver

    return RxSettings(
        source,
        waveform,
        bandwidth_hz=_hertz(flags, "bandwidth"),
        equaliser=flags.get("equaliser"),
        rate_mbps=flags.get("rate"),
        length=flags.get("length"),
        seed=flags.get("seed"),
        options=source_options(flags),
        shift_hz=_hertz(flags, "shift") or 0.0,
        swap_iq=bool(flags.get("swap_iq")),
        frequency_hz=_hertz(flags, "frequency"),
        radio=radio_for("rx", source, flags),
        estimators=tuple(dict.fromkeys(estimators or ())),
        decode_with=flags.get("decode_with"),
        reference=reference,
        station=flags.get("station"),
        score_all=score_all,
        use_truth=truth,
    )


def _hertz(flags: Mapping[str, object], name: str) -> float | None:
    value = flags.get(name)
    return None if value is None else parse_hz(value, f"--{name.replace('_', '-')}")
