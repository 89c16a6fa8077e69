"""Trials over a radio. It repeats a cycle of bursts, so every snapshot holds a known number of them."""

import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from testbed.common.errors import UsageError
from testbed.experiments.outcome import Outcome
from testbed.experiments.plan import Job, Setup
from testbed.experiments.recordings import add_burst, add_lost
from testbed.iq.stream import Block
from testbed.link.rx_settings import open_input
from testbed.link.sending import cycle_bursts, start_cycle
from testbed.radio.pluto.faults import Reporter, off_notice
from testbed.radio.pluto.settings import MAX_BUFFER_SAMPLES
from testbed.receiver.receiver import Receiver
from testbed.transmitter.transmitter import Transmitter, TxSettings

if TYPE_CHECKING:
    from testbed.radio.pluto.sink import PlutoSink

SETTLE_S = 0.1  # for the transmitter's oscillator and gain
CLIPPED_SHARE = 1e-4  # of the samples, from which on the user is told


def transmitter_for(setup: Setup) -> Transmitter:
    return Transmitter(TxSettings(setup.layout.waveform, setup.rate_mbps, setup.length, setup.seed))


def buffer_for(transmitter: Transmitter) -> int:
    """The samples that hold a whole burst wherever they begin."""
    if (size := 2 * (transmitter.period_samples + transmitter.gap_samples)) > MAX_BUFFER_SAMPLES:
        raise UsageError(f"two bursts must fit the radio's buffer of {MAX_BUFFER_SAMPLES:,} samples; send shorter ones")
    return size


class Radios:
    """Measures one point after another. The transmitter is on only while a point is being captured."""

    def __init__(self, report: Reporter, note: Reporter | None = None) -> None:
        """`report` is told of faults, and `note`, if there is one, of the transmitters that were left off."""
        self._report, self._note = report, note or report
        self._sinks: dict[str, PlutoSink] = {}  # the last for each transmitter

    def close(self) -> None:
        for uri, sink in sorted(self._sinks.items()):
            if sink.is_switched_off:
                self._note(off_notice(uri))

    def run(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, Outcome]]:
        return ((job, self._measure(job)) for job in jobs)

    def _measure(self, job: Job) -> Outcome:
        from testbed.radio.pluto.sink import PlutoSink

        setup, transmitter = job.setup, transmitter_for(job.setup)
        assert setup.transmitter and setup.rx_settings and setup.rx_settings.radio
        with PlutoSink(setup.transmitter, setup.rx_settings.radio, self._report) as sink:
            self._sinks[sink.uri] = sink
            start_cycle(transmitter, sink, cycle_bursts(transmitter, None))
            time.sleep(SETTLE_S)
            source, settings = open_input(setup.rx_settings, self._report)
            with source:
                receiver, outcome = Receiver(settings), Outcome(simulated=source.info.simulated)
                left, blocks = job.count, source.blocks()
                while left:
                    sink.hold(0)
                    if len((block := next(blocks)).samples):
                        left -= _count_snapshot(outcome, setup, transmitter, receiver, block, left)
                if (clipped := source.health().clipped_share or 0) > CLIPPED_SHARE:
                    gain_db = sink.settings.tx_gain_db
                    self._report(f"at a gain of {gain_db:g} dB, {clipped:.2%} of the samples clip; lower rx_gain")
        return outcome


def _count_snapshot(
    outcome: Outcome, setup: Setup, transmitter: Transmitter, receiver: Receiver, block: Block, most: int
) -> int:
    """Add the bursts that began within a whole number of periods, heard or not, and return that number."""
    period, margin = transmitter.period_samples, transmitter.gap_samples
    count = min((len(block.samples) - margin) // period - 1, most)
    bursts = list(receiver.receive([Block(block.samples[: (count + 1) * period + margin])]))
    sent = (False, transmitter.mode.rate_mbps, transmitter.layout.length)
    ours = [burst for burst in bursts if (burst.is_named_only, burst.rate_mbps, burst.length) == sent]
    ours = [burst for burst in ours if 0 <= burst.start - margin < count * period][:count]
    for burst in ours:
        add_burst(outcome, setup, burst)
    add_lost(outcome, setup, count - len(ours))
    return count
