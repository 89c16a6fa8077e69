"""`testbed tx`"""

import math
import re
import shlex
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from testbed.cli import options
from testbed.cli.options import hertz, option
from testbed.cli.signals import stopping
from testbed.common.errors import TestbedError, UsageError
from testbed.common.plurals import counted
from testbed.common.textfiles import read_bytes
from testbed.radio.pluto.faults import off_notice

if TYPE_CHECKING:
    from testbed.channel.air import Air
    from testbed.common.display import Display
    from testbed.iq.stream import Sink
    from testbed.radio.pluto.settings import RadioSettings
    from testbed.radio.pluto.sink import PlutoSink
    from testbed.transmitter.transmitter import Transmitter

MAX_PAYLOAD_BYTES = 256 << 20

_AIR_FLAGS = {
    "snr_db": "--snr",
    "cfo_hz": "--cfo",
    "clock_ppm": "--clock-ppm",
    "doppler_hz": "--doppler",
    "phase_noise_hz": "--phase-noise",
    "noise_colour": "--noise-colour",
    "iq_gain_db": "--iq-gain",
    "iq_phase_deg": "--iq-phase",
    "dc_db": "--dc",
    "clip_db": "--clip",
    "bits": "--bits",
    "tx_iq_gain_db": "--tx-iq-gain",
    "tx_iq_phase_deg": "--tx-iq-phase",
    "settling_hz": "--settling",
    "settling_s": "--settling-time",
    "tone_db": "--tone",
    "tone_hz": "--tone-offset",
    "bluetooth_db": "--bluetooth",
    "bluetooth_hz": "--bluetooth-offset",
    "bluetooth_duty": "--bluetooth-duty",
    "gain_step_db": "--gain-step",
    "gain_step_at": "--gain-step-at",
}


def tx(
    to: Annotated[str, option("--to", "SINK", "A file, - for a pipe, tcp://HOST:PORT, ip:HOST or usb:ADDRESS.")],
    waveform: options.Waveform = None,
    bandwidth: options.Bandwidth = None,
    rate: options.Rate = None,
    length: options.Length = None,
    seed: options.Seed = None,
    payload: Annotated[Path | None, option("--payload", "FILE", "Send these bytes, not the test pattern.")] = None,
    bursts: Annotated[int | None, option("--bursts", "N", "Default: 10 to a file, else until Ctrl-C.", min=1)] = None,
    seconds: Annotated[float | None, option("--seconds", "S", "Send this much air time.")] = None,
    gap: Annotated[str | None, option("--gap", "TIME", "Between bursts, such as 5ms; default 5 symbols.")] = None,
    channel: options.Channel = None,
    redraw: Annotated[bool, option("--redraw", None, "Draw an independent channel for each burst.")] = False,
    doppler: Annotated[
        str | None, option("--doppler", "HZ", "The largest Doppler shift, in place of the channel's.")
    ] = None,
    snr: options.Snr = None,
    noise_colour: Annotated[float | None, option("--noise-colour", "R", "Correlation of adjacent noise.")] = None,
    cfo: options.Cfo = None,
    clock_ppm: Annotated[float | None, option("--clock-ppm", "PPM", "Simulated sample clock offset.")] = None,
    phase_noise: Annotated[str | None, option("--phase-noise", "HZ", "Simulated oscillator linewidth.")] = None,
    iq_gain: Annotated[float | None, option("--iq-gain", "DB", "Simulated gain of Q over I, at the receiver.")] = None,
    iq_phase: Annotated[float | None, option("--iq-phase", "DEG", "Its error from quadrature.")] = None,
    tx_iq_gain: Annotated[
        float | None, option("--tx-iq-gain", "DB", "Simulated gain of Q over I, at the sender.")
    ] = None,
    tx_iq_phase: Annotated[float | None, option("--tx-iq-phase", "DEG", "Its error from quadrature.")] = None,
    settling: Annotated[str | None, option("--settling", "HZ", "Simulated offset as each burst starts.")] = None,
    settling_time: Annotated[str | None, option("--settling-time", "TIME", "Its time constant; default 20us.")] = None,
    tone: Annotated[float | None, option("--tone", "DB", "A simulated tone, relative to the signal.")] = None,
    tone_offset: Annotated[str | None, option("--tone-offset", "HZ", "Default: a tenth of the bandwidth.")] = None,
    bluetooth: Annotated[
        float | None, option("--bluetooth", "DB", "Simulated Bluetooth, relative to the signal.")
    ] = None,
    bluetooth_offset: Annotated[str | None, option("--bluetooth-offset", "HZ", "Default: it hops.")] = None,
    bluetooth_duty: Annotated[float | None, option("--bluetooth-duty", "SHARE", "Of the time; default 0.59.")] = None,
    gain_step: Annotated[float | None, option("--gain-step", "DB", "A simulated step in the receiver's gain.")] = None,
    gain_step_at: Annotated[float | None, option("--gain-step-at", "SHARE", "Of each burst; default 0.5.")] = None,
    dc: Annotated[float | None, option("--dc", "DB", "Simulated DC, relative to the signal.")] = None,
    clip: Annotated[float | None, option("--clip", "DB", "Simulated clipping, above the signal's rms.")] = None,
    bits: Annotated[int | None, option("--bits", "N", "Simulated converter resolution, such as 12.")] = None,
    frequency: options.Frequency = None,
    gain: options.Gain = None,
    profile: options.Profile = None,
    cyclic: Annotated[
        bool | None,
        option("--cyclic/--one-shot", None, "A radio repeats its bursts, unless given --bursts or --payload."),
    ] = None,
    format: options.Format = None,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Send bursts to a file, a socket or a radio, through simulated air if you wish."""
    from testbed.common.display import Display
    from testbed.iq.open import is_file, is_radio, is_socket, open_sink
    from testbed.iq.writers import SigmfSink
    from testbed.link.flags import radio_for
    from testbed.link.sending import bursts_in
    from testbed.phy.catalogue import DEFAULT_PRESET, load_waveform
    from testbed.transmitter.transmitter import FILE_BURSTS, Transmitter, TxSettings

    options.check_seconds(seconds)
    if (bursts or payload) and cyclic is None and is_radio(to):
        cyclic = False
    radio = radio_for("tx", to, {"frequency": frequency, "gain": gain, "profile": profile}, cyclic)
    bandwidth_hz = hertz(bandwidth, "--bandwidth")
    if bandwidth_hz is None and radio:
        bandwidth_hz = radio.sample_rate_hz
    carrier_hz = radio.frequency_hz if radio else hertz(frequency, "--frequency")
    if carrier_hz and channel and "speed_mps" in channel.lower() and "carrier_hz" not in channel.lower():
        channel += f",carrier_hz={carrier_hz:.0f}"
    if noise_colour and snr is None:
        raise UsageError("--noise-colour has no noise to act on; give --snr too")
    air = _air(
        channel=channel,
        snr_db=snr,
        cfo_hz=hertz(cfo, "--cfo"),
        clock_ppm=clock_ppm,
        doppler_hz=hertz(doppler, "--doppler"),
        phase_noise_hz=hertz(phase_noise, "--phase-noise"),
        noise_colour=noise_colour,
        iq_gain_db=iq_gain,
        iq_phase_deg=iq_phase,
        dc_db=dc,
        clip_db=clip,
        bits=bits,
        tx_iq_gain_db=tx_iq_gain,
        tx_iq_phase_deg=tx_iq_phase,
        settling_hz=hertz(settling, "--settling"),
        settling_s=_seconds(settling_time, "--settling-time"),
        tone_db=tone,
        tone_hz=hertz(tone_offset, "--tone-offset"),
        bluetooth_db=bluetooth,
        bluetooth_hz=hertz(bluetooth_offset, "--bluetooth-offset"),
        bluetooth_duty=bluetooth_duty,
        gain_step_db=gain_step,
        gain_step_at=gain_step_at,
    )
    tx_settings = TxSettings(
        load_waveform(waveform or DEFAULT_PRESET, bandwidth=bandwidth_hz),
        rate_mbps=rate,
        length=length,
        seed=seed or 0,
        payload=None if payload is None else read_bytes(payload, MAX_PAYLOAD_BYTES, "send it in parts"),
        gap_s=_seconds(gap, "--gap"),
        air=air,
        redraw=redraw,
    )
    transmitter = Transmitter(tx_settings)

    with Display(quiet) as display:
        for warning in transmitter.warnings():
            display.warn(warning)
        if radio:
            if format:
                raise UsageError(f"--format is for files, and {to} is a radio")
            radio = replace(radio, sample_rate_hz=tx_settings.waveform.sample_rate_hz)
            if radio.cyclic:
                _repeat(transmitter, to, radio, bursts, seconds, display)
                return
        limits = [bursts, seconds and bursts_in(transmitter, seconds)]
        n_bursts = min((int(limit) for limit in limits if limit), default=transmitter.payload_bursts)
        if radio:
            _send_once_each(transmitter, to, radio, n_bursts, display)
            return
        info = replace(transmitter.info, frequency_hz=carrier_hz)
        inputs = [path for path in (payload, waveform) if path]
        with open_sink(to, info, format, force, inputs) as sink:
            _stream(transmitter, to, sink, n_bursts or (None if is_socket(to) else FILE_BURSTS), display)
        if isinstance(sink, SigmfSink) and (sample := sink.untagged_from) is not None:
            display.warn(
                f"the true channel is too large to store beyond sample {sample:,}; there, rx scores without it"
            )
        if is_file(to) and not isinstance(sink, SigmfSink) and (flags := _replay_flags(transmitter, waveform, format)):
            display.note(f"{to} holds samples alone; replay it with: testbed rx {shlex.join([to, *flags])}")


def _stream(transmitter: "Transmitter", to: str, sink: "Sink", n_bursts: int | None, display: "Display") -> None:
    from testbed.link.sending import send_stream

    nobody = f"nobody has subscribed to {to}; start `testbed rx {to}` or a ZeroMQ SUB socket (PULL and REQ do not work)"
    has_warned = False

    def progress() -> None:
        nonlocal has_warned
        if sink.n_unheard and not sink.n_heard and not has_warned and not n_bursts:
            has_warned = True
            display.warn(nobody)
        _show_progress(transmitter, n_bursts, display)

    display.note(f"sending to {to} (simulated): {transmitter.describe()}")
    try:
        send_stream(transmitter, sink, n_bursts, progress)
    except KeyboardInterrupt:
        if n_bursts:
            raise
    finally:
        lost = sink.n_unheard and f", {100 * sink.n_unheard / (sink.n_heard + sink.n_unheard):.3g}% of them to nobody"
        display.conclude(f"{counted(transmitter.n_bursts, 'burst')} sent{lost or ''}")
    if n_bursts and sink.n_unheard and not sink.n_heard:
        raise TestbedError(nobody)


@contextmanager
def _on_air(uri: str, radio: "RadioSettings", stop: threading.Event, display: "Display") -> Iterator["PlutoSink"]:
    """However the work ends, the user hears that it has left the transmitter off."""
    from testbed.radio.pluto.sink import PlutoSink

    sink = PlutoSink(uri, radio, display.warn, stop)
    try:
        with sink:
            yield sink
    finally:
        if sink.is_switched_off:
            display.conclude(off_notice(uri))


def _send_once_each(
    transmitter: "Transmitter", uri: str, radio: "RadioSettings", n_bursts: int | None, display: "Display"
) -> None:
    from testbed.link.sending import send_once_each

    with stopping() as stop, _on_air(uri, radio, stop, display) as sink:
        display.note(f"sending {transmitter.describe()}")
        send_once_each(transmitter, sink, n_bursts, stop, lambda: _show_progress(transmitter, n_bursts, display))
        display.conclude(f"{sink.summary()}\n{counted(transmitter.n_bursts, 'burst')} sent")
    if n_bursts and stop.is_set():
        raise KeyboardInterrupt


def _repeat(
    transmitter: "Transmitter",
    uri: str,
    radio: "RadioSettings",
    n_bursts: int | None,
    seconds: float | None,
    display: "Display",
) -> None:
    from testbed.link.sending import cycle_bursts, start_cycle

    n_bursts = cycle_bursts(transmitter, n_bursts)
    with stopping() as stop, _on_air(uri, radio, stop, display) as sink:
        if stop.is_set():
            return
        start_cycle(transmitter, sink, n_bursts)
        display.note(sink.summary())
        until = "until Ctrl-C" if seconds is None else f"for {seconds:g} s"
        display.note(f"repeating {counted(n_bursts, 'burst')} {until}: {transmitter.describe()}")
        sink.hold(math.inf if seconds is None else seconds)


def _show_progress(transmitter: "Transmitter", n_bursts: int | None, display: "Display") -> None:
    if display.is_due():
        display.status(f"{transmitter.n_bursts}{f' of {n_bursts}' if n_bursts else ''} bursts sent")


def _replay_flags(transmitter: "Transmitter", name: str | None, format: str | None) -> list[str]:
    """What `rx` must be told of a file that has no metadata."""
    from testbed.iq.options import typed_hz
    from testbed.phy.catalogue import DEFAULT_PRESET, load_waveform

    waveform, tx_settings = transmitter.waveform, transmitter.tx_settings
    has_own_clock = waveform.bandwidth_hz == load_waveform(name or DEFAULT_PRESET).bandwidth_hz
    values = {
        "--format": format,
        "--waveform": name,
        "--bandwidth": None if has_own_clock else typed_hz(waveform.bandwidth_hz),
        "--rate": None if waveform.header or tx_settings.rate_mbps is None else f"{tx_settings.rate_mbps:g}",
        "--length": None if waveform.header else tx_settings.length,
        "--seed": tx_settings.seed,
    }
    return [word for flag, value in values.items() if value for word in (flag, str(value))]


def _air(**settings: Any) -> "Air":
    from testbed.channel.air import Air

    try:
        return Air(**{name: value for name, value in settings.items() if value is not None})
    except UsageError as error:
        # A channel's own text is quoted, and may use the same names.
        message = re.sub(r"^\w+|(?<=give )\w+(?= too)", lambda name: _AIR_FLAGS.get(name[0], name[0]), str(error))
        raise UsageError(message) from None


def _seconds(text: str | None, flag: str) -> float | None:
    """A bare number could as well be samples, and is refused."""
    if text is None:
        return None
    match = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([muµμ]?s)?", text.strip().lower())
    if not match or not (match[2] or float(match[1]) == 0):
        raise UsageError(f"{flag}: cannot read {text!r} as a time; write it like 20us, 5ms or 1s")
    return float(match[1]) * {"s": 1.0, "ms": 1e-3}.get(match[2], 1e-6)
