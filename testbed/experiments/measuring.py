"""A sweep as the commands and the Python API both run it: on the right workers, with its progress and warnings."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from testbed.common.display import Display
from testbed.common.errors import UsageError
from testbed.experiments.plan import Sweep
from testbed.experiments.radio import Radios
from testbed.experiments.report import warnings
from testbed.experiments.results import Results
from testbed.experiments.runner import Progress, run_sweep
from testbed.experiments.workers import Workers, open_workers


@contextmanager
def workers_for(plan: Sweep, count: int | None, scheduler: str | None, display: Display) -> Iterator[Workers]:
    if count and scheduler:
        raise UsageError("--workers starts processes here, and --scheduler uses a cluster's; give one of them")
    if plan.medium != "radio":
        with open_workers(count, scheduler, display.note) as workers:
            yield workers
    elif scheduler:
        raise UsageError("a radio measures one point at a time, on this machine; leave out --scheduler")
    else:
        with closing(Radios(display.warn, display.note)) as radios:
            yield radios


def measure(
    plan: Sweep, folder: Path, workers: Workers, display: Display, fresh: bool, is_kept: bool = True
) -> Results:
    """`is_kept` is False for a temporary folder, which needs no plots and from which nothing resumes."""
    n_points = len(plan.points)

    def show(progress: Progress) -> None:
        if display.is_due():
            left = "" if progress.seconds_left is None else f", about {_duration(progress.seconds_left)} left"
            display.status(f"{progress.points} of {n_points} points, {progress.share:.0%}{left}")

    try:
        results = run_sweep(plan, folder, workers, display.note, show, fresh, is_kept)
    except KeyboardInterrupt:
        if is_kept:
            again = f"the same command{' without --fresh' * fresh}"
            display.note(f"interrupted; what was finished is kept, and {again} resumes")
        raise
    finally:
        display.clear()
    for warning in warnings(results):
        display.warn(warning)
    return results


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
