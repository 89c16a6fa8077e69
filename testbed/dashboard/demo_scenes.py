"""The Scenes menu: settings of the simulated link that each show one thing, and what to look for."""

from dataclasses import dataclass, replace

from testbed.link.simulation import Simulation


@dataclass(frozen=True)
class DemoScene:
    title: str
    text: str
    simulation: Simulation
    estimators: tuple[str, ...]


_STILL = Simulation(length=1500, channel="taps:1,0.4j,-0.3")
_NULL = Simulation(length=500, channel="awgn", snr_db=35, null=10)
_TRAINED_AND_BLIND = "ls", "ls-dft", "ls-dft+pd", "csc"

FREE_LINK = DemoScene("Run a simulated link", "", Simulation(), (*_TRAINED_AND_BLIND, "beam+em"))
BLIND = DemoScene(
    "Blind against trained",
    "ls and ls-dft have only the two training symbols, while csc never sees those and learns from 251 symbols of "
    "unknown data. Its NMSE is over 15 dB lower than theirs, yet its EVM gains under 3 dB, since noise sets that.",
    _STILL,
    _TRAINED_AND_BLIND,
)
FEW_SYMBOLS = DemoScene(
    "Few symbols against many",
    "With only 8 data symbols to average, csc leads ls-dft by less than 8 dB. Set the length to 1500 bytes: csc gains "
    "over 10 dB, and the trained estimators stay where they are.",
    replace(_STILL, length=40),
    _TRAINED_AND_BLIND,
)
FAILURE = DemoScene(
    "Where a blind search fails",
    "In this deep fade csc takes the wrong root on a few bursts, which show as spikes in the NMSE over time. "
    "It beats ls-dft on most bursts and yet has the worse mean, while beam makes no such mistake.",
    Simulation(length=40, speed_mps=0),
    ("ls-dft", "csc", "beam"),
)
NULL_PREFIX = DemoScene(
    "A null, with a prefix",
    "The channel is zero on carrier 10, so with a cyclic prefix that carrier's symbols are lost. The NMSE is below "
    "−35 dB and yet the plain EVM is worse than −15 dB: no estimator can help, and only the code saves "
    "the frame.",
    _NULL,
    ("ls-dft", "lmmse+em"),
)
NULL_PADDING = DemoScene(
    "A null, with padding",
    "With zero padding the MMSE equaliser recovers carrier 10 from the symbol's edges, and the plain EVM falls "
    "below −15 dB. Set the equaliser to overlap-add, which imitates a prefix, and the carrier is lost again.",
    replace(_NULL, waveform="wifi-zp", equaliser="mmse"),
    NULL_PREFIX.estimators,
)
WALKING = DemoScene(
    "A walking user and a tracker",
    "At 1.5 m/s the channel moves within a burst of 2.7 ms, so the training's estimate is soon out of date. "
    "The tracker, with its window of 50 symbols, follows the channel and has a mean NMSE over 10 dB "
    "lower than ls-dft.",
    Simulation(length=4000, speed_mps=1.5, snr_db=25),
    ("ls-dft", "ls-dft+pd", "ls-dft+pd:window=50,every=25"),
)
LONG_CHANNEL = DemoScene(
    "A channel longer than the guard",
    "Echoes of up to 1.76 µs outlast the guard of 0.8 µs, so each symbol disturbs the next and the EVM stays above "
    "−28 dB at an SNR of 40 dB; the measured SNR counts that as noise. With the short channel hiperlan2-a, the EVM "
    "gains over 10 dB.",
    Simulation(length=500, channel="hiperlan2-e", speed_mps=0, snr_db=40),
    ("ls", "ls-dft", "lmmse+em"),
)
SCENES = BLIND, FEW_SYMBOLS, FAILURE, NULL_PREFIX, NULL_PADDING, WALKING, LONG_CHANNEL
