"""What tests of sweeps share."""

import csv

from testbed.experiments.results import Results
from testbed.experiments.sweepfile import load_sweep
from testbed.experiments.workers import run_job

SMALL = 'waveform = { fft_size = 16, guard = 4, framing = "raw" }\n'


def sweep_file(folder, text, name="study"):
    path = folder / f"{name}.toml"
    path.write_text(text, encoding="utf-8")
    return path


def measure(folder, text, **changes):
    """Results that measure a point when it is first asked for, and write nothing."""
    return Results(load_sweep(sweep_file(folder, text), changes), run_job)


def interval(results, label, metric="nmse_db", panel="a", **place):
    (point,) = results.points(panel, **place)
    return results.measure(point, label, metric)


def value(results, label, metric="nmse_db", panel="a", **place):
    return interval(results, label, metric, panel, **place).value


def rows_of(path):
    """Of a results file, without the run times, which no seed fixes."""
    with path.open(encoding="utf-8", newline="") as file:
        return [row for row in csv.DictReader(file) if row["metric"] != "seconds"]
