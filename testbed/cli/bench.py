"""`testbed bench`"""

import os
import platform
import sys
from collections.abc import Iterator
from typing import Annotated

import typer

from testbed import __version__
from testbed.cli import options
from testbed.cli.demo import ESTIMATORS
from testbed.common.errors import UsageError, suggest
from testbed.experiments.bench import Measurement

# Those that start processes come first, while this one is still small.
PARTS = {
    "speed": "the whole of `testbed rx` on 1500-byte 802.11a frames; real time is 20 MS/s",
    "start": "from the command to its end",
    "stages": "median run times",
    "sensitivity": "1000-byte frames; it does not depend on the machine",
}


def bench(
    parts: Annotated[
        list[str] | None, typer.Argument(metavar="[PART]...", help=f"Any of {', '.join(PARTS)}. Default: all.")
    ] = None,
    seconds: Annotated[
        float, options.option("--seconds", "S", "Signal to time `speed` on, at 160 MB a second. Default: 2.")
    ] = 2.0,
) -> None:
    """Measure this machine's speed beside real time, and the receiver's sensitivity, on simulated signals."""
    options.check_seconds(seconds)
    for part in parts or ():
        if part not in PARTS:
            raise UsageError(f"bench has no part {part!r}; {suggest(part, PARTS)}")
    print("each line takes up to a minute, and more while a first run compiles; keep the machine idle", file=sys.stderr)
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    print(f"testbed {__version__}, Python {platform.python_version()}, {machine}; all signals are simulated")
    for part, summary in PARTS.items():
        if not parts or part in parts:
            print(f"\n{part}: {summary}", flush=True)
            for figure in _measure(part, seconds):
                print(f"  {figure.what:<34}{figure.measured:<36}{figure.baseline}".rstrip(), flush=True)


def _measure(part: str, seconds: float) -> Iterator[Measurement]:
    if part in ("speed", "start"):
        from testbed.experiments.bench.commands import speed, start

        return speed(seconds) if part == "speed" else start()
    from testbed.experiments.bench.sensitivity import sensitivity
    from testbed.experiments.bench.stages import stages

    return stages(ESTIMATORS) if part == "stages" else sensitivity()
