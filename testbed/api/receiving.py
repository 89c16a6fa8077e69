"""The receiver of `testbed rx`, as a stream of bursts or as a list of them."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Self, Unpack

from testbed.api.arguments import AnyWaveform, check_waveform, checked_flags, estimator_texts, whole
from testbed.api.messages import naming_keywords, warn, with_keywords
from testbed.api.results import Scoreboard
from testbed.api.signals import AnySource, Signal, address_of
from testbed.common.errors import UsageError
from testbed.common.one_line import one_line
from testbed.common.plurals import counted
from testbed.iq.open import is_radio
from testbed.iq.recording import Recording
from testbed.link.flags import RxFlags, rx_settings_for
from testbed.link.rx_run import PATIENCE_S, RxRun, waiting_for
from testbed.phy.waveform import Waveform
from testbed.receiver.results.burst import Burst

_KEYWORDS = ("waveform", "estimators", "reference", "bursts", "seconds", "truth", "score_all")


class Stream:
    """The bursts of a source, one after another, in memory that does not grow. It can be looped over once.

    The `source` is an array (n,), a Signal, or the name of a recording, a socket or a radio. The keywords are the
    flags of `testbed rx`, with `truth=False` for --no-truth. Those that are not spelt out here are format, sample_rate,
    variable, iq_channel, time_axis, skip_bytes, carrier, q_file, shift, swap_iq, frequency, gain, profile, bandwidth,
    rate (in Mb/s), length, seed, decode_with, equaliser and station.
    """

    def __init__(
        self,
        source: AnySource,
        /,
        waveform: AnyWaveform | None = None,
        *,
        estimators: str | Sequence[str] = (),
        reference: AnySource | None = None,
        bursts: int | None = None,
        seconds: float | None = None,
        truth: bool = True,
        score_all: bool = False,
        **flags: Unpack[RxFlags],
    ) -> None:
        self._seconds, self._is_begun, self._is_closed = seconds, False, False
        with naming_keywords():
            if waveform is not None:
                check_waveform(waveform)
            if seconds is not None and not (isinstance(seconds, Real) and 0 < seconds < 1e9):
                raise UsageError(f"seconds must be above 0 and below 1e9, not {seconds!r:.60}")
            address = address_of(source, "the signal" if isinstance(source, Signal) else "the array")
            sent = None if reference is None else address_of(reference, "the reference")
            given, texts = checked_flags(flags, RxFlags, _KEYWORDS), estimator_texts(estimators)
            settings = rx_settings_for(address, given, waveform, texts, sent, truth=truth, score_all=score_all)
            if isinstance(address, Recording) and not isinstance(source, Signal) and not address.is_real:
                # That an array is at the waveform's rate is the rule here, and no assumption to warn of.
                info = replace(address.info, sample_rate_hz=settings.load_waveform().sample_rate_hz)
                settings = replace(settings, source=replace(address, info=info))
            self._warn = partial(_warn_of, "" if isinstance(address, Recording) else str(address))
            waiting = waiting_for(str(address), seconds, warn, PATIENCE_S)
            self._run = RxRun(settings, self._warn, waiting, whole(bursts, "bursts", 1))

    @property
    def waveform(self) -> Waveform:
        """The one that it listens for."""
        return self._run.reception.settings.waveform

    @property
    def scoreboard(self) -> Scoreboard:
        """Of the bursts that the receiver has finished so far."""
        return Scoreboard._of(self._run.reception.scoreboard)

    def summary(self) -> dict[str, Any]:
        """What `testbed rx --summary` writes: the counts, the error rates, the standings and the warnings."""
        summary = self._run.summary()
        return summary | {"warnings": [*map(with_keywords, summary["warnings"])]}

    def __iter__(self) -> Iterator[Burst]:
        """Leaving the loop closes the stream."""
        if self._is_begun or self._is_closed:
            raise UsageError("a Stream can be looped over only once; make another, or keep list(stream)")
        self._is_begun = True
        return self._bursts()

    def close(self) -> None:
        """Release the source, and give the warnings that judge the whole run."""
        if not self._is_closed:
            self._is_closed = True
            with naming_keywords():
                self._run.stop()
            if self._is_begun:
                self._run.conclude()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        reception = self._run.reception
        name, read = reception.source.info.name, f"{counted(reception.counts.header_ok, 'burst')} read"
        return one_line(self, f"{self.waveform.name} from {name}", read, self._is_closed and "closed")

    def _bursts(self) -> Iterator[Burst]:
        run, is_diagnosed = self._run, False
        with self:
            steps = run.reception.steps(seconds=self._seconds)
            while not self._is_closed:
                with naming_keywords():
                    if (bursts := next(steps, None)) is None:
                        return
                if not (is_diagnosed or run.reception.counts.header_ok) and (diagnosis := run.live_diagnosis()):
                    is_diagnosed = True  # or the loop would wait in silence
                    self._warn(diagnosis)
                waiting = deque(bursts)
                bursts.clear()
                while waiting and not self._is_closed:
                    yield waiting.popleft()


def _warn_of(name: str, text: str) -> None:
    """Python shows a text only once, so it names its file."""
    warn(text if not name or text.startswith(f"{name} ") else f"{name}: {text}")


def receive(
    samples: AnySource,
    waveform: AnyWaveform | None = None,
    *,
    estimators: str | Sequence[str] = (),
    reference: AnySource | None = None,
    bursts: int | None = None,
    seconds: float | None = None,
    truth: bool = True,
    score_all: bool = False,
    **flags: Unpack[RxFlags],
) -> list[Burst]:
    """All the bursts of a `Stream` with the same arguments. An array is at the waveform's sample rate by default."""
    if isinstance(samples, str) and is_radio(samples) and bursts is None and seconds is None:
        raise UsageError("a radio never ends; give bursts= or seconds=, or loop over a testbed.Stream")
    stream = Stream(
        samples,
        waveform,
        estimators=estimators,
        reference=reference,
        bursts=bursts,
        seconds=seconds,
        truth=truth,
        score_all=score_all,
        **flags,
    )
    return list(stream)
