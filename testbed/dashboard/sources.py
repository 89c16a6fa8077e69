"""Asking the user what to listen to, and how to read it."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import get_args

from PyQt5.QtWidgets import QWidget

from testbed.common.errors import UsageError
from testbed.common.units import parse_hz
from testbed.dashboard.connection import Answered
from testbed.dashboard.forms import Field, Form, choose_file, number, whole_number
from testbed.dashboard.learner import Learner
from testbed.dashboard.status_text import sentence
from testbed.iq.datatypes import COMMON_TYPES
from testbed.iq.formats.table import ENDINGS
from testbed.iq.open import is_file, is_radio, is_socket
from testbed.iq.options import TIME_AXES, MissingOption, SourceOptions, typed_hz
from testbed.link.rx_settings import RxSettings
from testbed.phy.catalogue import DEFAULT_PRESET, preset_names
from testbed.phy.mac import parse_station
from testbed.phy.waveform import Equaliser
from testbed.radio.pluto.settings import radio_settings

Listen = Callable[[RxSettings, Answered], None]

STORED = "as the source says"


def ask_for_file(parent: QWidget, folder: Path, use: Callable[[Path], None]) -> None:
    choose_file(parent, "Open a recording", folder, use, f"Recordings (*{' *'.join(ENDINGS)})")


def ask_for_live_source(parent: QWidget, last_radio: str, listen: Listen) -> None:
    def use(typed: dict[str, str], answered: Answered) -> None:
        address, radio = typed["address"], None
        if is_radio(address):
            if not typed["frequency"]:
                raise UsageError("a radio needs a frequency, such as 2.437 GHz")
            radio = radio_settings("rx", None, _hertz(typed, "frequency"), typed["gain"] or None)
        elif not is_socket(address):
            raise UsageError("give a radio as ip:HOST or usb:ADDRESS, or a stream as tcp://HOST:PORT")
        listen(RxSettings(address, typed["waveform"] or None, _hertz(typed, "bandwidth"), radio=radio), answered)

    fields = {
        "address": Field("Address", last_radio, "ip:HOST, usb:ADDRESS or tcp://HOST:PORT"),
        "frequency": Field("Frequency", hint="of a radio, such as 2.437 GHz"),
        "gain": Field("Gain", hint="of a radio, in dB, or auto"),
        "waveform": Field("Waveform", hint=f"{STORED}, else {DEFAULT_PRESET}", choices=preset_names(), browses=True),
        "bandwidth": Field("Bandwidth", hint="the waveform's own"),
    }
    Form(parent, "Listen live", "Receive from a PlutoSDR, or from a stream of samples.", fields, use, "Listen")


def ask_for_receiver(parent: QWidget, attach: Callable[[str], None]) -> None:
    def use(typed: dict[str, str], answered: Answered) -> None:
        attach(typed["address"])
        answered(None)

    introduction = "Watch a receiver that was started with: testbed rx SOURCE --publish ADDRESS"
    fields = {"address": Field("Address", hint="tcp://HOST:PORT")}
    Form(parent, "Attach to a receiver", introduction, fields, use, "Attach")


def ask_how_to_read(
    parent: QWidget, rx_settings: RxSettings, listen: Listen, folder: Path, missing: MissingOption | None = None
) -> None:
    """Only for what is `missing`, or else for everything. The fields are keyed as the command line's flags.

    Without a source in `rx_settings` it asks for that too. A waveform that is learnt is saved in `folder`.
    """
    fields = _reading_fields(rx_settings)
    before = {key: field.value for key, field in fields.items()}
    title, name = "Reading options", Path(str(rx_settings.source)).name
    if not rx_settings.source:
        title, name = "Open a recording", "a recording"
        fields = {"source": Field("Recording", hint="the received samples", browses=True)} | fields
    introduction = f"How to read {name}. Leave a field empty unless you know better."
    if missing:
        key = missing.option.removeprefix("--")
        asked = replace(fields[key], value=missing.likely or "", hint="", choices=missing.choices)
        others = ("bandwidth", "format", "q-file") if key == "carrier" else ("bandwidth", "skip-bytes")
        named = [other for other in others if f"--{other}" in str(missing) or (key, other) == ("carrier", "bandwidth")]
        fields = {key: asked} | {other: fields[other] for other in named}
        introduction = sentence(str(missing).rpartition("; ")[0]) + " The likeliest is filled in." * bool(asked.value)

    def use(typed: dict[str, str], answered: Answered) -> None:
        listen(_read_as(rx_settings, before | typed), answered)

    form = Form(parent, title, introduction, fields, use)
    if not missing:
        form.body.addWidget(Learner(form, folder))


def _reading_fields(rx_settings: RxSettings) -> dict[str, Field]:
    options = rx_settings.options
    waveform = str(rx_settings.waveform) if isinstance(rx_settings.waveform, str | Path) else ""
    sent = "the sent samples, FILE or FILE:VARIABLE"
    return {
        "waveform": Field("Waveform", waveform, f"{STORED}, else {DEFAULT_PRESET}", preset_names(), browses=True),
        "reference": Field("Reference", _text(rx_settings.reference), sent, browses=True),
        "format": Field("Format", options.format or "", STORED, COMMON_TYPES),
        "sample-rate": Field("Sample rate", _typed(options.sample_rate_hz), f"{STORED}, else the bandwidth"),
        "bandwidth": Field("Bandwidth", _typed(rx_settings.bandwidth_hz), "the waveform's own"),
        "equaliser": Field("Equaliser", _text(rx_settings.equaliser), "for zero padding", get_args(Equaliser)),
        "rate": Field("Rate", _text(rx_settings.rate_mbps), "in Mb/s, of bursts without a header"),
        "length": Field("Length", _text(rx_settings.length), "in bytes, of bursts without a header"),
        "seed": Field("Seed", _text(rx_settings.seed), "of the test pattern"),
        "shift": Field("Shift", _typed(rx_settings.shift_hz), "how far above the centre the signal lies"),
        "swap-iq": Field("Swap I and Q", "yes" * rx_settings.swap_iq, "no", ("no", "yes")),
        "variable": Field("Variable", options.variable or "", "of a .mat or .npz file, or a table's columns"),
        "iq-channel": Field("IQ channel", _text(options.iq_channel), "of several, from 0"),
        "time-axis": Field("Time axis", options.time_axis or "", "of a matrix: rows if each is a capture", TIME_AXES),
        "skip-bytes": Field("Skip bytes", str(options.skip_bytes or ""), "of a header before raw samples"),
        "carrier": Field("Carrier", _typed(options.carrier_hz), "of a real passband recording"),
        "q-file": Field("File of Q", options.q_file or "", "if this file holds I alone"),
        "station": Field("Station", rx_settings.station or "", "all; or one sender's MAC address"),
    }


def _read_as(rx_settings: RxSettings, typed: dict[str, str]) -> RxSettings:
    source, swap = typed.get("source", rx_settings.source), typed["swap-iq"].lower()
    if "source" in typed and not (source and is_file(source)):
        raise UsageError("name the file that holds the recording")
    if swap not in ("", "no", "yes"):
        raise UsageError(f"whether to swap I and Q is yes or no, not {swap!r}")
    options = SourceOptions(
        typed["format"] or None,
        _hertz(typed, "sample-rate"),
        typed["variable"] or None,
        whole_number(typed["iq-channel"], "the IQ channel"),
        typed["time-axis"] or None,
        whole_number(typed["skip-bytes"], "the number of bytes to skip") or 0,
        _hertz(typed, "carrier"),
        typed["q-file"] or None,
    )
    return replace(
        rx_settings,
        source=source,
        options=options,
        waveform=typed["waveform"] or None,
        reference=typed["reference"] or None,
        bandwidth_hz=_hertz(typed, "bandwidth"),
        equaliser=typed["equaliser"] or None,
        rate_mbps=number(typed["rate"], "the rate", "Mb/s"),
        length=whole_number(typed["length"], "the length", least=1),
        seed=whole_number(typed["seed"], "the seed"),
        shift_hz=_hertz(typed, "shift") or 0.0,
        swap_iq=swap == "yes",
        station=parse_station(typed["station"]) if typed["station"] else None,
    )


def _text(value: object) -> str:
    return "" if value is None else str(value)


def _hertz(typed: dict[str, str], key: str) -> float | None:
    return parse_hz(typed[key], f"the {key.replace('-', ' ')}") if typed[key] else None


def _typed(hz: float | None) -> str:
    return typed_hz(hz) if hz else ""
