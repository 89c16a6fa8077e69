"""Getting compiled code ready before it is needed, by working on simulated bursts whose results are thrown away."""

import atexit
import os
import subprocess
import sys
import threading
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from testbed.channel.air import Air, AirStream
from testbed.common import kernel_cache
from testbed.common.errors import UsageError
from testbed.common.threads import cores
from testbed.estimators.chain import Chain
from testbed.estimators.model import Estimate, Observation, equalise_with
from testbed.iq.stream import Block
from testbed.link.rx_settings import RxSettings
from testbed.phy.catalogue import load_waveform
from testbed.phy.frames import demap, read_frame
from testbed.phy.header import read_headers
from testbed.phy.layout import layout_for
from testbed.phy.modulation import transmit
from testbed.receiver.receiver import Receiver
from testbed.receiver.results.sent import Sent
from testbed.receiver.settings import ReceiverSettings
from testbed.scoring.scoreboard import Scoreboard
from testbed.scoring.scorer import BurstScorer, Scorer
from testbed.transmitter.transmitter import Transmitter, TxSettings


def rehearse(settings: RxSettings) -> None:
    """Receive bursts of our own that take each path, so that compiled code is loaded before samples start to queue."""
    with suppress(UsageError):  # a socket's sender has yet to name the waveform that the flags are meant for
        waveform = settings.load_waveform()
        good = np.concatenate(list(Transmitter(TxSettings(waveform)).blocks(1)))
        spoilt = np.where(np.arange(len(good)) < 0.75 * len(good), good, good.conj())
        stretched = AirStream(Air(clock_ppm=150), waveform.sample_rate_hz).carry(good)  # it must be resampled
        receiver = Receiver(ReceiverSettings(waveform, decode_with=settings.decode_with))
        scorer, scoreboard = Scorer(settings.estimators), Scoreboard()
        for burst in receiver.receive([Block(np.concatenate([good, spoilt, stretched]))]):
            scoreboard.add(scorer.scored(burst))
        scoreboard.standings()


def share_compiling(chains: Iterable[Chain]) -> None:
    """Should this process have to compile, a second one takes on the kernels that come last on a burst's way.

    Numba compiles on one core only. The two meet in the cache, and nothing depends on the second finishing.
    """
    texts = [chain.text for chain in chains if chain.is_built_in]
    if cores() > 1:
        kernel_cache.when_compiling_begins(lambda: _start_second_process(texts))


def _start_second_process(estimators: Sequence[str]) -> None:
    command, nowhere = [sys.executable, "-P", "-m", __name__, *estimators], subprocess.DEVNULL
    with suppress(OSError):
        # In its own group, it does not get the user's Ctrl-C.
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere, process_group=0)
        atexit.register(process.kill)


def compile_late_stages(estimators: Sequence[str]) -> None:
    """Decode a burst that needs no synchronising, and score the estimators on it. Kernels serve every waveform."""
    waveform, rng = load_waveform("wifi"), np.random.default_rng(0)
    layout = layout_for(waveform, waveform.mode(12), 500)
    samples = transmit(waveform, layout.mode, rng.bytes(layout.length))[: layout.n_samples]
    observation = Observation.from_burst(layout, samples + 0.05 * rng.normal(size=len(samples)), 0.05**2)
    response = np.full(waveform.n_used, waveform.scale, np.complex64)
    read_headers(layout, observation.grid[None], response[None])
    data = equalise_with(observation, Estimate(response))
    frame = read_frame(layout, data)
    waveform.code.decode(demap(layout, data), layout.n_framed_bits)  # as scoring does for a burst with errors
    judge = BurstScorer(observation, Sent(layout, frame.bits))
    for chain in Scorer(estimators).chains.values():
        judge.run(chain.run)


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns when the parent's end of the pipe closes
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    compile_late_stages(sys.argv[1:])
