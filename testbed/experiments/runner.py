"""Carrying out a sweep: what its folder lacks is measured, and then the tables and plots are written."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from testbed.experiments import report
from testbed.experiments.journal import Journal
from testbed.experiments.plan import Job, Sweep, jobs_of
from testbed.experiments.results import Results
from testbed.experiments.workers import Workers

JOURNAL = "journal.jsonl"


class Progress(NamedTuple):
    points: int  # finished
    share: float  # of the work
    seconds_left: float | None


def run_sweep(
    sweep: Sweep,
    folder: Path,
    workers: Workers,
    note: Callable[[str], None] = lambda _: None,
    progress: Callable[[Progress], None] = lambda _: None,
    fresh: bool = False,
    is_written: bool = True,
) -> Results:
    """With `fresh`, the journal in `folder` is set aside and everything is measured again.

    Unless `is_written`, the folder gets no tables or plots.
    """
    folder.mkdir(parents=True, exist_ok=True)
    if fresh and (folder / JOURNAL).exists():
        (folder / JOURNAL).replace(folder / f"{JOURNAL}.old")
    journal, jobs = Journal(folder / JOURNAL), sweep.jobs
    waiting = [job for job in jobs if job not in journal]
    if len(waiting) < len(jobs):
        note(f"resuming: {len(_finished(sweep, journal).points)} of {len(sweep.points)} points are already in {folder}")
    elif journal.n_foreign:
        note(f"another version of testbed wrote {journal.path}, so everything is measured again")
    report.write_settings(folder, sweep, None)
    meter = _Meter(sweep, waiting)
    try:
        for job, outcome in workers.run(waiting):
            journal.add(job, outcome)
            progress(meter.count(job))
    except BaseException:
        with contextlib.suppress(OSError):
            report.write_partial(folder, Results(_finished(sweep, journal), journal.outcome))
        raise
    results = Results(sweep, journal.outcome)
    if is_written:
        report.write_results(folder, results)
    return results


def _finished(sweep: Sweep, journal: Journal) -> Sweep:
    """With only the points that the journal holds whole."""
    panels = (
        replace(panel, points=tuple(point for point in panel.points if all(job in journal for job in jobs_of(point))))
        for panel in sweep.panels
    )
    return replace(sweep, panels=tuple(panel for panel in panels if panel.points))


class _Meter:
    """The clock starts after the first job, which also waits for workers to start and code to compile."""

    def __init__(self, sweep: Sweep, waiting: list[Job]) -> None:
        self._costs = {job.key: _cost(job) for job in sweep.jobs}
        self._total, self._left = sum(self._costs.values()), sum(self._costs[job.key] for job in waiting)
        keys = {job.key for job in waiting}
        lacking = [{job.key for job in jobs_of(point)} & keys for point in sweep.points]
        self._n_points = sum(not each for each in lacking)
        self._wanted_by: dict[str, list[set[str]]] = {}
        for each in lacking:
            for key in each:
                self._wanted_by.setdefault(key, []).append(each)
        self._began: tuple[float, float] | None = None  # the time, and the work that was left then

    def count(self, job: Job) -> Progress:
        for lacking in self._wanted_by[job.key]:
            lacking.remove(job.key)
            self._n_points += not lacking
        self._left -= self._costs[job.key]
        began_s, left_then = self._began = self._began or (time.monotonic(), self._left)
        done = left_then - self._left
        seconds_left = (time.monotonic() - began_s) * self._left / done if done else None
        return Progress(self._n_points, 1 - self._left / self._total, seconds_left)


def _cost(job: Job) -> int:
    """Roughly in proportion to its time: a burst costs as much again as 10,000 of its samples."""
    setup = job.setup
    if setup.waveform is None:
        return max(Path(file).stat().st_size for file in setup.files)
    return job.count * (len(setup.labels) + 1) * (setup.layout.n_samples + 10_000)
