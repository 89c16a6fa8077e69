"""The simulated air: its description, and the seeded stream that carries samples through it."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from testbed.channel import impairments
from testbed.channel.clock import ClockOffset
from testbed.channel.interference import SYMBOL_RATE_HZ, Bluetooth, Tone, hopping_channels_hz
from testbed.channel.models import parse_channel
from testbed.channel.multipath import Multipath
from testbed.channel.profiles import DelayProfile
from testbed.channel.transients import Spans, settle
from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex
from testbed.common.errors import UsageError
from testbed.common.units import format_hz

CONVERTER_HEADROOM_DB = 15.0  # full scale over the signal's rms, where `bits` comes without `clip_db`
TONE_PLACE = 0.1  # of the bandwidth, unless `tone_hz` is given; between two carriers of any FFT of 2^n

_RANGES = {
    "snr_db": (-100, 300),
    "cfo_hz": (-1e10, 1e10),
    "clock_ppm": (-1e4, 1e4),
    "doppler_hz": (0, 1e9),
    "phase_noise_hz": (0, 1e9),
    "noise_colour": (0, 0.999),
    "iq_gain_db": (-20, 20),
    "iq_phase_deg": (-45, 45),
    "dc_db": (-200, 60),
    "clip_db": (-40, 100),
    "bits": (1, 24),
    "tx_iq_gain_db": (-20, 20),
    "tx_iq_phase_deg": (-45, 45),
    "settling_hz": (-1e9, 1e9),
    "settling_s": (1e-9, 1),
    "tone_db": (-200, 60),
    "tone_hz": (-1e10, 1e10),
    "bluetooth_db": (-200, 60),
    "bluetooth_hz": (-1e10, 1e10),
    "bluetooth_duty": (0, 1),
    "gain_step_db": (-60, 60),
    "gain_step_at": (0, 1),
}
# Settings that only shape an effect, each with the one that switches it on.
_SHAPES = {
    "settling_s": "settling_hz",
    "tone_hz": "tone_db",
    "bluetooth_hz": "bluetooth_db",
    "bluetooth_duty": "bluetooth_db",
    "gain_step_at": "gain_step_db",
}


@dataclass(frozen=True)
class Air:
    """Everything between the transmitter's samples and the receiver's. The defaults change nothing."""

    channel: str = "awgn"
    snr_db: float | None = None  # mean signal power over the noise power in the waveform's bandwidth
    _: KW_ONLY  # so that the order of the rest is no promise
    cfo_hz: float = 0.0  # the sender's carrier less the receiver's
    clock_ppm: float = 0.0  # by how much the sender's sample clock is the faster
    doppler_hz: float = 0.0  # replaces the channel's own
    phase_noise_hz: float = 0.0  # 3 dB linewidth
    noise_colour: float = 0.0  # correlation of neighbouring noise samples
    iq_gain_db: float = 0.0
    iq_phase_deg: float = 0.0
    dc_db: float | None = None  # relative to the signal's power
    clip_db: float | None = None  # the limit of I and of Q, relative to the signal's rms
    bits: int | None = None
    tx_iq_gain_db: float = 0.0  # the sender's; those above are the receiver's
    tx_iq_phase_deg: float = 0.0
    settling_hz: float | None = None  # the sender's further carrier offset as each burst starts
    settling_s: float = 20e-6  # the time constant with which that dies away
    tone_db: float | None = None  # relative to the signal's power
    tone_hz: float | None = None  # from the receiver's carrier
    bluetooth_db: float | None = None  # during a packet, relative to the signal's power
    bluetooth_hz: float | None = None  # None hops over the waveform's bandwidth
    bluetooth_duty: float = 366 / 625  # the longest packet that fits one slot
    gain_step_db: float | None = None  # of the receiver, until the burst ends
    gain_step_at: float = 0.5  # the share of each burst that comes before the step

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is None and getattr(Air, name) is None:
                continue
            if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not low <= value <= high:
                raise UsageError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")
        for name, switch in _SHAPES.items():
            if getattr(self, name) != getattr(Air, name) and getattr(self, switch) is None:
                raise UsageError(f"{name} has nothing to act on; give {switch} too")
        if self.bits is not None and self.bits != int(self.bits):
            raise UsageError(f"bits must be a whole number, not {self.bits}")
        if not isinstance(self.channel, str):
            raise UsageError(f"channel must be a name such as 'hiperlan2-a', not {self.channel!r}")
        if not self.profile.fades and self.doppler_hz:
            raise UsageError(f"the channel '{self.channel}' does not fade; for Doppler use flat or a multipath model")

    @property
    def profile(self) -> DelayProfile:
        profile = parse_channel(self.channel)
        return replace(profile, doppler_hz=self.doppler_hz) if self.doppler_hz else profile


class AirStream:
    """Carries a stream through `air`. The result depends on the seed, and not on how the stream is cut into blocks.

    The order is the sender's IQ imbalance and settling, multipath, clock offset, carrier offset, phase noise,
    interference, noise, and the receiver's gain step, IQ imbalance, DC and converter. `signal_power` is the mean power
    of a sent burst, to which all levels refer. `bandwidth_hz` is the waveform's own clock, where it is oversampled.
    """

    def __init__(
        self,
        air: Air,
        sample_rate_hz: float,
        *,
        seed: int | Sequence[int] = 0,
        signal_power: float = 1.0,
        bandwidth_hz: float | None = None,
    ) -> None:
        self.air = air
        self.signal_power = signal_power
        self._sample_rate_hz = sample_rate_hz
        self._bandwidth_hz = bandwidth_hz or sample_rate_hz
        # One generator each, so that switching one effect on leaves the others as they were.
        self._fading_rng, noise_rng, self._phase_rng, tone_rng, bluetooth_rng = np.random.default_rng(seed).spawn(5)
        self._check_interferers(air)
        self.multipath = self._draw(air)
        self._clock = ClockOffset(air.clock_ppm) if air.clock_ppm else None
        self._noise = impairments.Noise(noise_rng)
        self._tone, self._bluetooth = Tone(tone_rng), Bluetooth(bluetooth_rng, sample_rate_hz)
        self._settling, self._stepped = Spans(), Spans()  # of the input, and of the output
        self._n_in = self._n_out = 0
        self._position = 0  # output samples since the carrier offset last changed
        self._carrier_phase = 0.0  # at that change
        self._phase_walk = 0.0

    @property
    def latency(self) -> int:
        """The interpolators' delay in samples: 0, 12 or 24."""
        return self.multipath.latency + (self._clock.latency if self._clock else 0)

    @property
    def noise_power(self) -> float:
        """Within the waveform's bandwidth."""
        return 0.0 if self.air.snr_db is None else self.signal_power / 10 ** (self.air.snr_db / 10)

    def arrival(self, index: float) -> float:
        """Where input sample `index` lies in the output, by a path of no delay."""
        return (index + self.latency) / (1 + self.air.clock_ppm * 1e-6)

    def expect_burst(self, first: int, n_samples: int) -> None:
        """A burst will lie `first` samples into the next that are carried. Settling and gain steps need to know."""
        start = self._n_in + first
        if self.air.settling_hz:
            self._settling.announce(start, start + n_samples)
        if step := self._gain_step(n_samples):
            self._stepped.announce(round(self.arrival(start + step[0])), round(self.arrival(start + n_samples)))

    def truth(self, first: int, n_samples: int, gain: float = 1.0) -> TrueChannel:
        """For a burst that will lie `first` samples into the next that are carried, at this `gain` over unit power."""
        air = self.air
        gain_of_all = gain * impairments.direct_gain(air.iq_gain_db, air.iq_phase_deg)
        gain_of_all *= impairments.direct_gain(air.tx_iq_gain_db, air.tx_iq_phase_deg)
        taps = self.multipath.coming_taps(first, n_samples) * gain_of_all
        start = round(self.arrival(first))
        return TrueChannel(start, n_samples, taps, air.cfo_hz, air.clock_ppm, self._gain_step(n_samples))

    def redraw(self) -> None:
        """Draw an independent channel. Call it in the silence between two bursts."""
        self.multipath.redraw()

    def change(self, air: Air) -> None:
        """Go on with other settings. The channel's draw stays unless its model changes, and the carrier's phase too."""
        self._check_interferers(air)
        if air.profile != self.air.profile:
            self.multipath = self._draw(air)
        if air.clock_ppm != self.air.clock_ppm:
            self._clock = ClockOffset(air.clock_ppm) if air.clock_ppm else None
        if air.cfo_hz != self.air.cfo_hz:
            self._carrier_phase = (self._carrier_phase + self._carrier_step * self._position) % math.tau
            self._position = 0
        self.air = air

    def carry(self, samples: Complex) -> Complex:
        """The next complex64 samples at the receiver: as many as went in, but for a clock offset."""
        air, rms = self.air, math.sqrt(self.signal_power)
        out = self.multipath(self._send(samples))
        if self._clock:
            out = self._clock(out)
        if air.cfo_hz or self._carrier_phase:
            impairments.shift_carrier(out, self._carrier_step, self._position, self._carrier_phase)
        self._position += len(out)
        if air.phase_noise_hz:
            linewidth = air.phase_noise_hz / self._sample_rate_hz
            self._phase_walk = impairments.add_phase_noise(out, linewidth, self._phase_walk, self._phase_rng)
        self._interfere(out)
        if air.snr_db is not None:
            self._noise.add(out, self.noise_power, air.noise_colour, self._sample_rate_hz / self._bandwidth_hz)
        for part, _ in self._stepped.within(out, self._n_out):
            part *= 10 ** ((air.gain_step_db or 0) / 20)
        self._n_out += len(out)
        if air.iq_gain_db or air.iq_phase_deg:
            impairments.unbalance(out, air.iq_gain_db, air.iq_phase_deg)
        if air.dc_db is not None:
            out += rms * 10 ** (air.dc_db / 20) * (1 + 1j) / math.sqrt(2)
        if air.clip_db is not None or air.bits is not None:
            headroom_db = CONVERTER_HEADROOM_DB if air.clip_db is None else air.clip_db
            impairments.convert(out, rms * 10 ** (headroom_db / 20), air.bits)
        return out

    def flush(self) -> Complex:
        """The echoes and delayed samples that are still on their way."""
        pending = self.multipath.length - 1 + (2 * self._clock.latency if self._clock else 0)
        return self.carry(np.zeros(pending, np.complex64))

    def _send(self, samples: Complex) -> Complex:
        """What the sender makes of its samples, which are left as they are."""
        air, rate_hz = self.air, self._sample_rate_hz
        unbalanced = air.tx_iq_gain_db or air.tx_iq_phase_deg
        sent = np.array(samples, np.complex64, copy=True if unbalanced or air.settling_hz else None)
        if unbalanced:
            impairments.unbalance(sent, air.tx_iq_gain_db, air.tx_iq_phase_deg)
        if air.settling_hz:
            for part, first in self._settling.within(sent, self._n_in):
                settle(part, first, air.settling_hz / rate_hz, air.settling_s * rate_hz)
        self._n_in += len(sent)
        return sent

    def _interfere(self, samples: Complex) -> None:
        air = self.air
        if air.tone_db is not None:
            tone_hz = TONE_PLACE * self._bandwidth_hz if air.tone_hz is None else air.tone_hz
            self._tone.add(samples, self.signal_power * 10 ** (air.tone_db / 10), tone_hz / self._sample_rate_hz)
        if air.bluetooth_db is not None:
            channels_hz = hopping_channels_hz(self._bandwidth_hz) if air.bluetooth_hz is None else (air.bluetooth_hz,)
            power = self.signal_power * 10 ** (air.bluetooth_db / 10)
            self._bluetooth.add(samples, power, channels_hz, air.bluetooth_duty)

    def _check_interferers(self, air: Air) -> None:
        """One beyond the sampled band would fold back into it."""
        edge_hz = self._sample_rate_hz / 2
        if abs(air.tone_hz or 0) > edge_hz:
            raise UsageError(f"the tone must lie within ±{format_hz(edge_hz)} of the carrier, which the samples cover")
        if air.bluetooth_db is not None and abs(air.bluetooth_hz or 0) + SYMBOL_RATE_HZ / 2 > edge_hz:
            raise UsageError(
                f"Bluetooth is 1 MHz wide, and must lie within ±{format_hz(edge_hz)} of the carrier, "
                "which the samples cover"
            )

    def _gain_step(self, n_samples: int) -> tuple[int, float] | None:
        """How many samples into a burst the gain steps, and by what factor."""
        air = self.air
        return (round(air.gain_step_at * n_samples), 10 ** (air.gain_step_db / 20)) if air.gain_step_db else None

    @property
    def _carrier_step(self) -> float:
        return math.tau * self.air.cfo_hz / self._sample_rate_hz

    def _draw(self, air: Air) -> Multipath:
        return Multipath(air.profile, self._sample_rate_hz, self._bandwidth_hz, self._fading_rng)
