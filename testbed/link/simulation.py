"""The simulated link that a window steers: its few settings, and the bursts that they give."""

import math
from dataclasses import dataclass, replace

import numpy as np

from testbed.channel.air import Air
from testbed.channel.models import parse_channel, with_option
from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex
from testbed.common.errors import UsageError, suggest
from testbed.phy.catalogue import DEFAULT_PRESET, load_waveform
from testbed.phy.constellations import BY_NAME
from testbed.phy.waveform import Waveform
from testbed.transmitter.transmitter import Tag, Transmitter, TxSettings

BURSTS_PER_S = 30
SAMPLES_PER_S = 500_000  # of bursts, at the most: long ones come less often, so that a laptop can score them all
IDLE_SAMPLES = 8192  # are simulated around each burst; the rest of the pause passes without samples
SEED = 1
SLOW_MPS = 0.01  # at 5.2 GHz, a change that the eye can follow
CLOCK_PPM = 2.0
CFO_SHARE = 5e-4  # of the bandwidth: 10 kHz at 20 MHz
MAX_SIMULATED_SAMPLES = 1 << 20
INTERFERERS = ("tone", "bluetooth")


@dataclass(frozen=True)
class Simulation:
    """None leaves the choice to the waveform or the channel."""

    waveform: str = DEFAULT_PRESET
    equaliser: str | None = None
    rate_mbps: float | None = None
    constellation: str | None = None
    length: int | None = None  # bytes
    channel: str = "hiperlan2-a"
    speed_mps: float | None = None
    snr_db: float = 15.0
    null: int | None = None  # the carrier on which the channel has a zero
    interferer: str | None = None
    interferer_db: float = -10.0  # relative to the signal

    @property
    def takes_speed(self) -> bool:
        """Whether the channel fades, and does not say how fast."""
        return parse_channel(self.channel).fades and not any(
            key in self.channel.lower() for key in ("speed", "doppler")
        )

    def tx_settings(self) -> TxSettings:
        waveform = load_waveform(self.waveform, equaliser=self.equaliser)
        rate_mbps = self.rate_mbps
        if self.constellation:
            if self.constellation not in (offered := constellations_of(waveform)):
                raise UsageError(f"{waveform.name} has no {self.constellation}; {suggest(self.constellation, offered)}")
            if rate_mbps is not None:
                raise UsageError("a rate has its own constellation; give either a rate or a constellation")
            if len(waveform.modes) == 1:
                waveform = load_waveform(waveform, constellation=self.constellation)
            rate_mbps = next(mode.rate_mbps for mode in waveform.modes if mode.constellation.name == self.constellation)
        if self.null is not None and self.null not in waveform.carriers:
            first, last = waveform.carriers[[0, -1]]
            raise UsageError(
                f"{waveform.name} does not use carrier {self.null}; put the null on one from {first} to {last}"
            )
        return TxSettings(waveform, rate_mbps, self.length, SEED, air=self._air(waveform))

    def _air(self, waveform: Waveform) -> Air:
        channel = self.channel
        if self.takes_speed:
            channel = with_option(channel, "speed_mps", SLOW_MPS if self.speed_mps is None else self.speed_mps)
        elif self.speed_mps is not None:
            raise UsageError(f"the channel '{channel}' is fixed or has its own speed; leave out the speed")
        if self.interferer not in (None, *INTERFERERS):
            raise UsageError(f"unknown interference '{self.interferer}'; {suggest(str(self.interferer), INTERFERERS)}")
        return Air(
            channel,
            self.snr_db,
            cfo_hz=CFO_SHARE * waveform.bandwidth_hz,
            clock_ppm=CLOCK_PPM,
            tone_db=self.interferer_db if self.interferer == "tone" else None,
            bluetooth_db=self.interferer_db if self.interferer == "bluetooth" else None,
        )


def constellations_of(waveform: Waveform) -> list[str]:
    """Those that its modes have. With only one mode, it can be given any."""
    names = dict.fromkeys(mode.constellation.name for mode in waveform.modes)
    return list(names if len(waveform.modes) > 1 else BY_NAME)


class SimulatedTransmitter(Transmitter):
    """Making one checks the settings. It takes up the channel where it is after so many bursts."""

    def __init__(self, simulation: Simulation, n_bursts: int = 0) -> None:
        self.simulation = simulation
        super().__init__(simulation.tx_settings())
        waveform = self.waveform
        if self.layout.n_samples > MAX_SIMULATED_SAMPLES:
            raise UsageError(f"bursts of {self.layout.length:,} bytes take too long to simulate; send shorter ones")
        self.n_bursts = n_bursts
        self.period_s = max(1 / BURSTS_PER_S, self.layout.n_samples / SAMPLES_PER_S)
        self._period = round(waveform.sample_rate_hz * self.period_s)
        self.air.multipath.skip(n_bursts * self._period)
        # An echo as strong as the signal, one sample later and in antiphase on that carrier. The mean gain stays 1.
        self._notch: Complex = np.ones(1, np.complex64)
        if simulation.null is not None:
            echo = -np.exp(2j * np.pi * simulation.null / waveform.fft_size)
            self._notch = np.array([1, *[0] * (waveform.oversampling - 1), echo], np.complex64) / math.sqrt(2)

    def describe(self) -> str:
        null = self.simulation.null
        return f"{super().describe()}{f', a null on carrier {null}' * (null is not None)}, pauses shortened"

    def burst(self, number: int) -> Complex:
        return np.convolve(super().burst(number), self._notch)

    def next_period(self, tag: Tag) -> Complex:
        """The next burst, with some idle samples around it. The channel then moves on to the burst after that."""

        def tag_with_notch(channel: TrueChannel) -> None:
            tag(replace(channel, taps=np.array([np.convolve(taps, self._notch) for taps in channel.taps])))

        samples = self.next_burst(IDLE_SAMPLES, tag_with_notch)
        self.air.multipath.skip(max(self._period - len(samples), 0))
        return samples
