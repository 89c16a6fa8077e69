"""The check of the sample count against the clock, on the timing of a queue that is worked out here, with no radio."""

from unittest.mock import Mock

import numpy as np
import pytest

from testbed.radio.pluto.capture import KERNEL_BUFFERS, BufferRun

N = 1 << 18


def run(rate_hz, pauses_s, jitter_s=0.0, rebuilds=(), ppm=0.0, link_hz=5e6):
    """(samples truly lost, gap marked) for each buffer. Pauses come after the poll, so the flag hides them."""
    buffer_s, rng = N / rate_hz / (1 + 1e-6 * ppm), np.random.default_rng(1)
    now_s = last_end_s = 0.0
    ends_s, lost, arrivals_s, flags = [], [], [], []
    for i, pause_s in enumerate(pauses_s):
        now_s += pause_s
        if i in rebuilds:
            ends_s.clear()
        while len(ends_s) < KERNEL_BUFFERS:
            ends_s.append(max([now_s if i else 0, *ends_s]) + buffer_s)
        end_s = ends_s.pop(0)
        lost.append(end_s - last_end_s > buffer_s + 1e-9)
        now_s, last_end_s = max(now_s, end_s) + N / link_hz + rng.uniform(0, jitter_s), end_s
        arrivals_s.append(now_s)
        flags.append(now_s > ends_s[-1])
    counts = np.broadcast_to(0, (N, 2))
    radio = Mock(capture=lambda: counts, overflowed=iter(flags).__next__, clock_s=iter([0.0, *arrivals_s]).__next__)
    capture = BufferRun(radio, N, rate_hz, continuous=True)
    buffers = [buffer for _ in pauses_s for buffer in capture.read()] + capture.abandon()
    return np.array(lost), np.array([buffer.gap for buffer in buffers])


@pytest.mark.parametrize("ppm", [-250, 250])
def test_jitter_drift_and_pauses_that_the_queue_bridges_are_no_gaps(ppm):
    pauses_s = np.zeros(3000)
    pauses_s[40:-20:40] = 0.08
    lost, marked = run(4e6, pauses_s, jitter_s=0.005, ppm=ppm)
    assert not lost.any() and not marked[1:].any()


@pytest.mark.parametrize("rate_hz", [521e3, 2e6, 4e6, 4.8e6])
@pytest.mark.parametrize("link_hz", [4.5e6, 5e6, 10e6])
def test_no_loss_goes_unmarked_however_pauses_and_readers_fall(rng, rate_hz, link_hz):
    n = 2000
    pauses_s = rng.exponential(2 * N / rate_hz, n) * (rng.random(n) < 0.05)
    lost, marked = run(rate_hz, pauses_s, 0.003, set(rng.integers(1, n, 20)), link_hz=link_hz)
    assert lost.sum() > 20 and not (lost & ~marked).any()


@pytest.mark.parametrize("at", [0, 1, 2])
def test_a_pause_before_the_usual_delay_is_known_is_no_exception(at):
    for rate_hz in (1e6, 2.5e6, 4e6):
        for n_buffers in np.arange(1.5, 5, 0.25):
            lost, marked = run(rate_hz, (np.arange(30) == at) * n_buffers * N / rate_hz)
            assert not (lost & ~marked).any()
