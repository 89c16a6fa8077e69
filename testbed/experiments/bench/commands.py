"""Speed, memory and start-up of whole commands, each as a process of its own.

This module loads no signal processing, since a child's peak memory counts from its parent's.
"""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import NamedTuple

from testbed.common.errors import TestbedError
from testbed.experiments.bench import RATES_MBPS, Measurement

REAL_TIME_MSPS = 20
SAMPLE_BYTES = 8
PIECE_SECONDS = 0.05  # a long recording repeats a piece of this length
LEAST_SHARE = 0.1  # of the start-up time; a smaller difference between two runs may be chance
REPEATS = 3  # the fastest run counts: other work on the machine can only slow one


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float


def speed(seconds: float) -> Iterator[Measurement]:
    """`rx` on so many seconds of back-to-back bursts, and of noise, less its time on one piece."""
    n_pieces = max(round(seconds / PIECE_SECONDS), 2)
    send = f"testbed tx --length 1500 --cfo 50k --seconds {PIECE_SECONDS} --force"
    streams = {f"{rate} Mb/s, saturated": f"{send} --rate {rate} --snr 30 --to" for rate in RATES_MBPS}
    streams["54 Mb/s at 22 dB, saturated"] = f"{send} --rate 54 --snr 22 --to"  # no frame without bits to correct
    streams["mixed frames, saturated"] = f"{__package__}.traffic {PIECE_SECONDS}"
    with TemporaryDirectory(prefix="testbed-bench-") as name:
        piece, whole, results = (Path(name, file) for file in ("piece.cf32", "whole.cf32", "results.jsonl"))
        needed = 1.2 * n_pieces * PIECE_SECONDS * REAL_TIME_MSPS * 1e6 * SAMPLE_BYTES
        if needed > shutil.disk_usage(name).free:
            raise TestbedError(f"{piece.parent.parent} lacks {needed / 1e9:.1f} GB; lower --seconds, or set TMPDIR")
        peaks_mb = []
        for what, making in (streams | {"noise only": f"{send} --snr -100 --to"}).items():
            _run(making, piece)
            samples = piece.read_bytes()
            with whole.open("wb") as file:
                file.writelines([samples] * n_pieces)
            short, long = (_fastest("testbed rx --force", path, "--jsonl", results) for path in (piece, whole))
            with results.open() as lines:
                if what in streams and not all(['"fcs_ok":true' in line for line in lines] or [False]):
                    raise TestbedError(f"bursts were lost at {what}, so its speed would mean nothing")
            yield _speed(what, (n_pieces - 1) * len(samples) / SAMPLE_BYTES / 1e6, short, long)
            peaks_mb.append((long.peak_mb, short.peak_mb))
        long_mb, short_mb = max(peaks_mb)
        sizes = f"{short_mb:.0f} MB on {piece.stat().st_size / 1e6:.0f} MB"
        yield Measurement("peak memory", f"{long_mb:.0f} MB on {whole.stat().st_size / 1e6:.0f} MB of samples", sizes)


def _speed(what: str, megasamples: float, short: Cost, long: Cost) -> Measurement:
    """`long` is the run with so many samples more than `short`."""
    wall_s, cpu_s = long.wall_s - short.wall_s, long.cpu_s - short.cpu_s
    if min(wall_s, cpu_s) < LEAST_SHARE * short.wall_s:
        return Measurement(what, "too short to time", "raise --seconds")
    measured = f"{megasamples / wall_s:.1f} MS/s, {megasamples / cpu_s:.1f} per CPU-second"
    return Measurement(what, measured, f"{megasamples / wall_s / REAL_TIME_MSPS:.2f} × real time")


def start() -> Iterator[Measurement]:
    yield Measurement("testbed --help", f"{_fastest('testbed --help').wall_s:.2f} s")
    with TemporaryDirectory(prefix="testbed-bench-") as name:
        _run("testbed tx --snr 30 --to", Path(name, "small"))
        yield Measurement(
            "rx of 10 bursts, compiled before", f"{_fastest('testbed rx', Path(name, 'small')).wall_s:.2f} s"
        )


def _fastest(line: str, *more: Path | str) -> Cost:
    return min(_run(line, *more) for _ in range(REPEATS))


def _run(line: str, *more: Path | str) -> Cost:
    """`line` is a module and its arguments."""
    if not hasattr(os, "wait4"):
        raise TestbedError("this system does not tell what a process used; run `testbed bench stages sensitivity`")
    command = [sys.executable, "-P", "-m", *line.split(), *map(str, more)]
    began = time.perf_counter()
    with TemporaryFile("w+") as errors, subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors) as child:
        try:
            _, status, used = os.wait4(child.pid, 0)
        except BaseException:
            child.kill()
            raise
        wall_s = time.perf_counter() - began
        if status:
            errors.seek(0)
            cause = (errors.read().splitlines() or ["it was killed"])[-1].removeprefix("testbed: ")
            raise TestbedError(f"`{' '.join(line.split()[:2])}` failed: {cause}")
    peak_bytes = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(wall_s, used.ru_utime + used.ru_stime, peak_bytes / 1e6)
