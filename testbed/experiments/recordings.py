"""Trials on recorded bursts. They are scored as `testbed rx` scores them."""

import glob
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from testbed.common.errors import UsageError
from testbed.estimators.chain import parse_estimator
from testbed.estimators.model import Estimate, Observation
from testbed.experiments.bounds import as_estimate
from testbed.experiments.outcome import LOST, Outcome, marks_of
from testbed.experiments.plan import KNOWN_DATA, Job, Setup
from testbed.iq.formats import gnuradio, sigmf
from testbed.iq.formats.table import ENDINGS
from testbed.iq.open import is_file
from testbed.iq.outputs import files_of
from testbed.link.advice import misfit_warning
from testbed.link.reception import Reception
from testbed.link.rx_settings import RxSettings, open_input
from testbed.link.tally import Tally
from testbed.receiver.receiver import Receiver
from testbed.receiver.results.burst import Burst
from testbed.scoring.known_data import fit_known_data
from testbed.scoring.reference import fitted_reference
from testbed.scoring.scorer import BurstScorer


def find_recordings(path: Path) -> list[Path]:
    """The file itself, the recordings in a folder, or the files that a pattern such as `room-*.cf32` matches."""
    if path.is_dir():
        found = [file for file in path.iterdir() if file.name.lower().endswith(ENDINGS) and file.name[0] != "."]
    elif path.exists() or not any(letter in str(path) for letter in "*?["):
        found = [path]
    else:
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207 (the pattern is absolute)
    # A recording of two files counts once: as its SigMF metadata, or as the samples that GNU Radio's headers describe.
    twins = {other for file in found if file.suffix == sigmf.META for other in files_of(file) if other != file}
    twins |= {file for file in found if file.suffix == gnuradio.HEADER and file.with_suffix("") in found}
    found = sorted(file for file in found if file not in twins and not file.is_dir() and is_file(file))
    if not found:
        raise UsageError(f"there is no recording at {path}; give a file, a folder of them or a pattern such as *.cf32")
    return found


def check_recording(setup: Setup) -> list[str]:
    """Open it as a worker will. Returns what was assumed about it."""
    assert setup.rx_settings
    notes: list[str] = []
    source, settings = open_input(setup.rx_settings, notes.append)
    with source:
        Receiver(settings)
        return [*notes, *(f"{Path(str(setup.rx_settings.source)).name}: {note}" for note in source.info.notes)]


def replay(job: Job) -> Outcome:
    assert job.setup.rx_settings
    with _open(job.setup.rx_settings) as reception:
        outcome, tally = Outcome(simulated=reception.source.info.simulated), Tally()
        reception.add(tally)
        n_taken = n_heard = 0
        for burst in _bursts(reception):
            n_taken += 1
            if burst.observation and not burst.is_named_only:
                add_burst(outcome, job.setup, burst)
                if (n_heard := n_heard + 1) == job.count:
                    break
        n_missed = reception.counts.missed
        if n_missed and n_taken < reception.counts.header_ok:  # the receiver has read on, and counted on
            n_missed = _missed_before(job.setup.rx_settings, n_taken)
        add_lost(outcome, job.setup, n_missed)
        if misfit := misfit_warning(reception, tally):
            for label in job.setup.estimators:
                outcome.warnings.setdefault(label, Counter())[misfit] = n_heard
        return outcome


def _open(rx_settings: RxSettings) -> Reception:
    reception = Reception(rx_settings, lambda _: None)
    reception.scores_later = True
    return reception


def _bursts(reception: Reception) -> Iterator[Burst]:
    while not reception.ended:
        yield from reception.step()


def _missed_before(rx_settings: RxSettings, n_bursts: int) -> int:
    """How many bursts of the test pattern are missing among the first so many that are received."""
    with _open(rx_settings) as reception:
        reception.receiver.most_bursts = n_bursts
        reception.run()
        return reception.counts.missed


def add_burst(outcome: Outcome, setup: Setup, burst: Burst) -> None:
    """The scores of a burst that the receiver has delivered."""
    observation, sent, judge = burst.observation, burst.sent, BurstScorer.of(burst)
    assert observation
    for label, text in setup.estimators.items():
        chain = parse_estimator(text)
        score = judge.run(chain.run, taps=chain.taps)
        outcome.add(label, marks_of(score, observation.layout)._replace(snr_db=burst.snr_db), score)
    if setup.bounds and sent:

        def bound(observation: Observation) -> Estimate:
            fit, layout = fit_known_data(observation, sent.grid), observation.layout
            return as_estimate(fitted_reference(fit, layout, sent.origin), layout)

        marks = marks_of(judge.score(bound(observation), bound), observation.layout)
        # Of foreign traffic it sees only the frames that came through.
        frame_error = None if sent.origin == "fcs" and burst.number is None else marks.frame_error
        outcome.add(KNOWN_DATA, marks._replace(snr_db=burst.snr_db, frame_error=frame_error, at_floor=None))


def add_lost(outcome: Outcome, setup: Setup, count: int) -> None:
    for label in setup.labels * count:
        outcome.add(label, LOST)
