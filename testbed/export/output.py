"""Where a reception's samples and results go."""

from testbed.iq.stream import Block
from testbed.receiver.results.burst import Burst


class Output:
    """Override what is needed. All calls come from the reception's thread, in the order of the stream."""

    def block(self, block: Block) -> None:
        """Samples as the receiver hears them, at the waveform's sample rate, before the bursts that end in them."""

    def burst(self, burst: Burst) -> None:
        """A finished burst. Keep only what is needed of it, since it holds its whole grid."""

    def flush(self) -> None:
        """Called after each block's bursts, and every 0.1 s while a live source is silent."""

    def close(self) -> None:
        """Finish what was written."""
