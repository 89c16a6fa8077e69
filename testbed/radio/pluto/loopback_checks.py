"""The self-test's checks by digital loopback, in which the receiver gets the transmitter's own counts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from testbed.common.arrays import Complex, Ints
from testbed.common.errors import TestbedError
from testbed.common.units import format_hz
from testbed.radio.pluto import tuning
from testbed.radio.pluto.capture import KERNEL_BUFFERS, Buffer, BufferRun
from testbed.radio.pluto.checkup import USUAL_THROUGHPUT, judge_throughput, measure_throughput
from testbed.radio.pluto.clock_check import PATIENCE
from testbed.radio.pluto.radio import FULL_SCALE, Radio
from testbed.radio.pluto.settings import MAX_BUFFER_SAMPLES, RadioSettings
from testbed.radio.pluto.sink import TRAILING_ZEROS

PATTERN_SAMPLES = 4096
BLOCK_SAMPLES = 1 << 17
RAMP_SAMPLES = 1_000_002  # no whole number of blocks, so that a lost block shows
RATE_BUFFERS = 24
RATE_TOLERANCE = 0.01
LOSSY_RATE_TOLERANCE = 0.2  # buffers that waited in a full queue tell the time badly
SNAPSHOT_RATE_HZ = 20e6
LINK_S = 1.0
SETTLE_S = 0.05  # for a cyclic buffer to start


def snapshot(radio: Radio, n_samples: int) -> Complex:
    """(n,) counts from a new buffer."""
    radio.wait(SETTLE_S)
    radio.set_kernel_buffers(1)
    radio.start_capture(n_samples)
    counts = radio.capture()
    radio.stop_capture()
    if len(counts) != n_samples:
        raise TestbedError(f"{len(counts)} samples came in place of {n_samples}; is another program receiving?")
    return _complex(counts)


def repeat(radio: Radio, counts: Complex) -> None:
    radio.stop_transmitting()
    radio.transmit(counts, cyclic=True)


def _complex(counts: Ints) -> Complex:
    return counts.astype(np.float32).view(np.complex64).ravel()


def _pattern(seed: int) -> Complex:
    """Every count from -2048 to 2047 on I, and on Q, in a random order."""
    rng = np.random.default_rng(seed)
    return _complex(np.stack([rng.permutation(PATTERN_SAMPLES), rng.permutation(PATTERN_SAMPLES)], 1) - FULL_SCALE)


def _ramp(n_samples: int) -> Complex:
    """Each sample holds its own number, 12 bits on I and 12 on Q, so that any loss can be counted."""
    return _complex(np.stack(np.divmod(np.arange(n_samples, dtype=np.int32), 2 * FULL_SCALE), 1) - FULL_SCALE)


def _missing(ramp: Complex, period: int) -> Ints:
    """(n - 1,) how many samples were left out after each, up to whole periods."""
    numbers = (2 * FULL_SCALE * ramp.real + ramp.imag).astype(np.int32)
    missing: Ints = (np.diff(numbers) - 1) % period
    return missing


def _align(heard: Complex, sent: Complex) -> tuple[Complex, complex]:
    """The periodic `sent`, shifted to match as many samples of `heard`, and the gain from the one to the other."""
    match = np.fft.ifft(np.fft.fft(heard) * np.fft.fft(sent).conj()) / np.vdot(sent, sent)
    lag = int(np.argmax(np.abs(match)))
    return np.roll(sent, lag), complex(match[lag])


def check_scale(radio: Radio, settings: RadioSettings) -> str:
    sent = _pattern(0)
    repeat(radio, sent)
    heard = snapshot(radio, PATTERN_SAMPLES)
    if not heard.any():
        raise TestbedError("only zeros came back: the digital loopback, or the cyclic buffer, does not work")
    (aligned, gain), (_, mirrored) = _align(heard, sent), _align(heard, sent.conj())
    if (n_wrong := np.count_nonzero(heard != aligned)) == 0:
        return "all 4096 counts of I and of Q come back unchanged"
    matching = 0.5 * np.linalg.norm(heard) / np.linalg.norm(sent)  # the gain if a quarter of the power were ours
    if abs(mirrored) > max(abs(gain), matching):
        raise TestbedError("I and Q come back swapped, or one of them negated, which mirrors the spectrum")
    if abs(gain) < matching:
        raise TestbedError("what comes back is not what was sent: the counts wrap round, or the two rates differ")
    if abs(gain - 1) > 0.02:
        raise TestbedError(
            f"counts come back times {abs(gain):.3g} and rotated by {np.angle(gain, deg=True):.0f}°, "
            "so levels in dBFS may be wrong"
        )
    raise TestbedError(
        f"{n_wrong} of {PATTERN_SAMPLES} samples come back changed, by up to {np.abs(heard - aligned).max():.0f} counts"
    )


def check_cyclic(radio: Radio, settings: RadioSettings) -> str:
    for seed in (1, 2):
        repeat(radio, _pattern(seed))
        periods = snapshot(radio, 8 * PATTERN_SAMPLES).reshape(8, -1)
        if (periods != periods[0]).any():
            raise TestbedError("a cyclic buffer does not repeat sample for sample")
        if (periods[0] != _align(periods[0], _pattern(seed))[0]).any():
            raise TestbedError("a new cyclic buffer does not replace the old one")
    return "a buffer repeats with no gap, and a new one replaces it"


def check_one_shot(radio: Radio, settings: RadioSettings) -> str:
    sent, n_bursts = _pattern(3), 2
    radio.stop_transmitting()
    radio.wait(SETTLE_S)
    radio.set_kernel_buffers(KERNEL_BUFFERS)
    radio.start_capture(2 * BLOCK_SAMPLES)  # the queue holds half a second, however late it is read
    for _ in range(n_bursts):
        radio.transmit(np.pad(sent, (0, TRAILING_ZEROS)), cyclic=False)
    heard = _complex(np.concatenate([radio.capture() for _ in range(KERNEL_BUFFERS)]))
    radio.stop_capture()
    radio.stop_transmitting()
    starts = np.flatnonzero(heard == sent[0])
    if (n_whole := sum(np.array_equal(heard[start : start + len(sent)], sent) for start in starts)) != n_bursts:
        raise TestbedError(f"{n_bursts} bursts were sent once each, and {n_whole} came back whole")
    if n_stray := np.count_nonzero(heard) - n_bursts * np.count_nonzero(sent):
        raise TestbedError(f"the converter is not silent between bursts: {n_stray} samples are not zero")
    return "each burst goes out once and whole, with silence around it"


def check_silence(radio: Radio, settings: RadioSettings) -> str:
    repeat(radio, _pattern(4))
    radio.mute()
    if (peak := np.abs(snapshot(radio, PATTERN_SAMPLES)).max()) > 0:
        raise TestbedError(f"the converter still plays after muting, at up to {peak:.0f} counts")
    return "the converter plays zeros once its buffer is gone"


def _stream(capture: BufferRun, n_buffers: int) -> list[Buffer]:
    return [buffer for _ in range(n_buffers) for buffer in capture.read()]


def check_rate(radio: Radio, settings: RadioSettings) -> str:
    """The ramp counts the samples that were lost too, so that a slow link is not taken for a slow clock."""
    rate_hz = settings.tuning()[1]
    repeat(radio, _ramp(RAMP_SAMPLES))
    radio.wait(SETTLE_S)
    capture = BufferRun(radio, BLOCK_SAMPLES, rate_hz, continuous=True)
    buffers = _stream(capture, RATE_BUFFERS) + capture.abandon()
    radio.stop_capture()
    if len(buffers) < RATE_BUFFERS:
        raise TestbedError("some buffers came empty; is another program receiving?")
    ends = _complex(np.array([buffer.counts[-1] for buffer in buffers]))
    # The median leaves out buffers that the host was late for.
    counted = np.cumsum([0, *(_missing(ends, RAMP_SAMPLES) + 1)])
    times_s, half = np.array([buffer.arrived_s for buffer in buffers]), RATE_BUFFERS // 2
    measured_hz = float(np.median((counted[half:] - counted[:half]) / (times_s[half:] - times_s[:half])))
    text = f"{measured_hz / 1e6:.3f} MS/s by the clock, where {format_hz(rate_hz, 'S/s')} was set"
    lossless = counted[-1] == (RATE_BUFFERS - 1) * BLOCK_SAMPLES
    if abs(measured_hz / rate_hz - 1) > (RATE_TOLERANCE if lossless else LOSSY_RATE_TOLERANCE):
        raise TestbedError(f"{text}; if the computer was busy, try again")
    return text if lossless else f"{text}; only roughly, since samples were lost"


def check_gaps(radio: Radio, settings: RadioSettings) -> str:
    """Lose samples on purpose. The ramp shows where they were lost, and the driver must have marked each place."""
    rate_hz = settings.tuning()[1]

    def second_reader() -> None:
        with Radio(radio.uri, settings.timeout_s) as other:
            other.start_capture(BLOCK_SAMPLES)

    upsets: dict[str, Callable[[], None]] = {
        "in a steady stream": lambda: None,
        "after a pause": lambda: radio.wait((KERNEL_BUFFERS + 0.5) * BLOCK_SAMPLES / rate_hz),
    }
    if radio.uri.startswith("ip:"):  # usb: admits no second client
        upsets["after a second reader"] = second_reader
    repeat(radio, _ramp(RAMP_SAMPLES))
    radio.wait(SETTLE_S)
    seen = []
    for when, upset in upsets.items():
        capture = BufferRun(radio, BLOCK_SAMPLES, rate_hz, continuous=True)
        buffers = _stream(capture, 2)
        upset()
        buffers += _stream(capture, PATIENCE + 2)  # enough for the driver to judge them
        radio.stop_capture()
        if len(buffers) < 2:
            raise TestbedError(f"{when}, buffers came empty; is another program receiving?")
        missing = np.append(_missing(_complex(np.concatenate([b.counts for b in buffers])), RAMP_SAMPLES), 0)
        within, between = np.split(missing.reshape(len(buffers), -1), [-1], axis=1)
        lost, marked = between[:-1, 0] > 0, np.array([buffer.gap for buffer in buffers[1:]])
        if within.any():
            raise TestbedError(f"{when}, samples are missing or changed inside a buffer")
        if (lost & ~marked).any():
            raise TestbedError(
                f"{when}, {between[:-1, 0][~marked].sum()} samples were lost between buffers that the driver joined; "
                "set rx.continuous = false in the profile"
            )
        if upset is upsets["in a steady stream"] and marked.mean() > 0.5:
            raise TestbedError(
                f"{when}, {marked.sum()} of {len(marked)} buffers are marked as following a gap, and {lost.sum()} do; "
                "close busy programs, and see the link's speed below"
            )
        seen.append(f"{lost.sum()} and {marked.sum()} {when}")
    return f"every loss is marked; losses and marks: {', '.join(seen)}"


def check_snapshots(radio: Radio, settings: RadioSettings) -> str:
    tuning.tune(radio, "rx", replace(settings, sample_rate_hz=SNAPSHOT_RATE_HZ))
    radio.mute()  # a new rate resets the gain
    radio.write("loopback", 1)
    repeat(radio, _ramp(MAX_BUFFER_SAMPLES))
    what = f"the largest buffer, {MAX_BUFFER_SAMPLES} samples each way at {format_hz(SNAPSHOT_RATE_HZ, 'S/s')},"
    if n_breaks := np.count_nonzero(_missing(snapshot(radio, MAX_BUFFER_SAMPLES), MAX_BUFFER_SAMPLES)):
        raise TestbedError(f"{what} is broken in {n_breaks} places")
    return f"{what} is whole"


def check_link(radio: Radio, settings: RadioSettings) -> str:
    """At the snapshots' rate, which is more than a link carries. Half of the usual speed is still of use."""
    radio.stop_transmitting()
    samples_per_s = measure_throughput(radio, LINK_S)
    text = judge_throughput(samples_per_s, radio.number("rx_fpga.sampling_frequency")).text
    if samples_per_s < USUAL_THROUGHPUT / 2:
        raise TestbedError(text)
    return text


CHECKS = {
    "scale": check_scale,
    "cyclic": check_cyclic,
    "one-shot": check_one_shot,
    "silence": check_silence,
    "rate": check_rate,
    "gaps": check_gaps,
    "snapshots": check_snapshots,
    "link": check_link,
}
