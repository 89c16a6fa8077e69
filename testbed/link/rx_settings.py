"""Opening any source for a waveform. A flag comes first, then the source's metadata, then the default."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from testbed.common.errors import TestbedError, UsageError
from testbed.common.units import format_hz
from testbed.iq.open import Address, is_radio, is_socket, open_source
from testbed.iq.options import SourceOptions
from testbed.iq.resample import Resampled, occupied_hz
from testbed.iq.stream import Block, Source, StreamInfo
from testbed.link.reference_fit import with_reference
from testbed.link.sent_file import read_reference
from testbed.phy.catalogue import DEFAULT_PRESET, load_waveform, preset_names
from testbed.phy.description import UNNAMED
from testbed.phy.mac import parse_station
from testbed.phy.waveform import Waveform
from testbed.radio.pluto.faults import Reporter, report_to_stderr
from testbed.radio.pluto.settings import RadioSettings, offset_warning
from testbed.receiver.preamble.acquisition import OFFSET_REACH
from testbed.receiver.settings import ReceiverSettings
from testbed.transmitter.transmitter import transmission

# Of a waveform's description: these leave the frame as it is, or are compared by their value.
_HARMLESS_KEYS = {"name", "summary", "version", "bandwidth", "equaliser", "decode_with", "rate", "length", "symbols"}


@dataclass(frozen=True)
class RxSettings:
    """What to listen to, and how. None leaves the choice to the source's metadata, or else to the default."""

    source: Address  # a file, tcp://HOST:PORT, a radio's URI or samples in memory
    waveform: str | Path | Mapping[str, Any] | Waveform | None = None
    bandwidth_hz: float | None = None
    equaliser: str | None = None
    rate_mbps: float | None = None
    length: int | None = None
    seed: int | None = None
    options: SourceOptions = field(default_factory=SourceOptions)
    shift_hz: float = 0.0
    swap_iq: bool = False
    frequency_hz: float | None = None  # where a file or socket was tuned; it only labels the results
    radio: RadioSettings | None = None
    estimators: tuple[str, ...] = ()
    decode_with: str | None = None
    reference: Address | None = None  # FILE or FILE:VARIABLE, of the burst as it was sent
    station: str | None = None  # a MAC address: keep only the frames that it sent
    score_all: bool = False  # even if a live source then overruns
    use_truth: bool = True  # score against the true channel, where a simulated link brings it along
    is_equaliser_optional: bool = False  # a waveform with a prefix then does without it, and is not refused

    @property
    def is_live(self) -> bool:
        return is_radio(self.source) or is_socket(self.source)

    def load_waveform(self, stored: Mapping[str, Any] | None = None) -> Waveform:
        """The waveform, given the description that the source has `stored`, if any."""
        bandwidth_hz = self.bandwidth_hz
        if bandwidth_hz is None and self.radio:
            bandwidth_hz = self.radio.sample_rate_hz
        if bandwidth_hz is None and stored and self.waveform in preset_names() and self.waveform == stored.get("name"):
            bandwidth_hz = stored.get("bandwidth")  # naming the preset does not ask for its default clock
        chosen = self.waveform or stored or DEFAULT_PRESET
        if self.is_equaliser_optional and (plain := load_waveform(chosen, bandwidth=bandwidth_hz)).guard_type == "cp":
            return plain
        return load_waveform(chosen, bandwidth=bandwidth_hz, equaliser=self.equaliser)


def mismatch(rx_settings: RxSettings, info: StreamInfo) -> str:
    """How the waveform that was asked for differs from the one that the source announces; "" if they agree."""
    description = _stored(info, "waveform", dict)
    if not description:
        return ""
    try:
        sent, heard = load_waveform(description), rx_settings.load_waveform(description)
    except UsageError:  # it is overridden because it cannot be read
        return ""
    if (sent.name, heard.name) != ("wifi", "wifi-n"):  # which receives both
        keys = (sent.description.keys() | heard.description.keys()) - _HARMLESS_KEYS
        differing = sorted(key for key in keys if sent.description.get(key) != heard.description.get(key))
        if differing and sent.name != heard.name:
            return f"the source announces {sent.name}, but the receiver listens for {heard.name}"
        if differing:
            return f"the source announces {sent.name} with another setting of {', '.join(differing)}"
    if sent.bandwidth_hz != heard.bandwidth_hz:
        announced, asked = format_hz(sent.bandwidth_hz), format_hz(heard.bandwidth_hz)
        return f"the source announces a bandwidth of {announced}, but the receiver listens at {asked}"
    return ""


def open_input(
    rx_settings: RxSettings, report: Reporter = report_to_stderr, waiting: Callable[[], None] | None = None
) -> tuple[Resampled, ReceiverSettings]:
    """The source at the waveform's sample rate, and the settings of a receiver for it.

    The source's `info` says what was assumed to be sent, so that a recording of it replays with no flags.
    `waiting` is called every 0.1 s until a socket's sender is heard, and may raise.
    """
    if rx_settings.waveform:
        rx_settings.load_waveform()  # a mistake shows before any waiting
    if rx_settings.station is not None:
        rx_settings = replace(rx_settings, station=parse_station(rx_settings.station))
    source = open_raw(rx_settings, report, waiting)
    try:
        settings = _settings(rx_settings, source.info, report)
        return _Heard(source, settings, rx_settings), settings
    except BaseException:
        source.close()
        raise


def open_raw(rx_settings: RxSettings, report: Reporter, waiting: Callable[[], None] | None = None) -> Source:
    """The source at its own sample rate."""
    if is_radio(rx_settings.source):
        return _open_radio(rx_settings, report)
    return open_source(rx_settings.source, rx_settings.options, waiting)


class _Heard(Resampled):
    def __init__(self, source: Source, settings: ReceiverSettings, rx_settings: RxSettings) -> None:
        waveform = settings.waveform
        self._sent = transmission(waveform, settings.rate_mbps, settings.length, settings.seed)
        if rx_settings.frequency_hz is not None and not is_radio(rx_settings.source):
            source.info = replace(source.info, frequency_hz=rx_settings.frequency_hz)
        super().__init__(
            source,
            waveform.sample_rate_hz,
            rx_settings.shift_hz,
            rx_settings.swap_iq,
            waveform.bandwidth_hz,
            occupied_hz(waveform),
        )
        self.info = replace(self.info, transmission=self._sent)

    def blocks(self) -> Iterator[Block]:
        for block in super().blocks():
            if self.info.transmission is not self._sent:  # a new note has renewed the info
                self.info = replace(self.info, transmission=self._sent)
            yield block


def _open_radio(rx_settings: RxSettings, report: Reporter) -> Source:
    from testbed.radio.pluto.source import PlutoSource

    options = rx_settings.options
    if replace(options, sample_rate_hz=None) != SourceOptions():
        raise UsageError(
            f"--format, --variable, --carrier and the like are for files, and {rx_settings.source} is a radio"
        )
    waveform = rx_settings.load_waveform()
    rate_hz = options.sample_rate_hz or waveform.sample_rate_hz
    settings = replace(
        rx_settings.radio or RadioSettings(frequency_hz=rx_settings.frequency_hz), sample_rate_hz=rate_hz
    )
    reach_hz = waveform.bandwidth_hz * OFFSET_REACH
    if warning := offset_warning(settings.tuning()[0], reach_hz):
        report(warning)
    return PlutoSource(str(rx_settings.source), settings, report)


def _settings(rx_settings: RxSettings, info: StreamInfo, report: Reporter) -> ReceiverSettings:
    description = _stored(info, "waveform", dict)
    try:
        waveform = rx_settings.load_waveform(description)
    except UsageError as error:
        if description is None or rx_settings.waveform:
            raise
        try:
            load_waveform(description)
        except UsageError:
            raise TestbedError(f"{info.name} has a stored {error}; give --waveform to override it") from None
        raise

    rate_mbps, length = _stored(info, "rate_mbps", int, float), _stored(info, "length", int)
    if description and (name := description.get("name", UNNAMED)) != waveform.name:
        report(f"{info.name} says that it holds {name}; listening for {waveform.name} as asked")
        rate_mbps = length = None
    if waveform.header and (rx_settings.rate_mbps is not None or rx_settings.length is not None):
        report(f"each burst of {waveform.name} tells its own rate and length, so --rate and --length are not used")
    settings = ReceiverSettings(
        waveform,
        rate_mbps=rate_mbps if rx_settings.rate_mbps is None else rx_settings.rate_mbps,
        length=length if rx_settings.length is None else rx_settings.length,
        seed=(_stored(info, "seed", int) or 0) if rx_settings.seed is None else rx_settings.seed,
        decode_with=rx_settings.decode_with,
    )
    if rx_settings.reference is not None:
        sent = read_reference(
            rx_settings.reference, rx_settings.source, rx_settings.options, waveform, info.sample_rate_hz
        )
        settings = with_reference(settings, sent, report)
    return replace(settings, station=rx_settings.station)


def _stored(info: StreamInfo, key: str, *types: type) -> Any:
    """A value from the metadata. A waveform must be a whole description: a name could lead to any file."""
    value = info.transmission.get(key)
    if value is not None and type(value) not in types:
        raise TestbedError(f"{info.name}: '{key}' in testbed:transmission cannot be {str(value)[:40]!r}")
    return value
