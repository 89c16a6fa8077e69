"""`testbed learn`: a waveform from the samples that were sent."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli import options
from testbed.common.errors import TestbedError, UsageError

if TYPE_CHECKING:
    from testbed.link.flags import FileFlags


@options.with_flags(options.FILE_FLAGS)
def learn(
    sent: Annotated[
        str, typer.Argument(help="One burst or several, as sent: any file that rx reads.", show_default=False)
    ],
    out: Annotated[Path | None, options.option("--out", "TOML", "Write the description here.")] = None,
    training: Annotated[
        str | None,
        options.option("--training", "SYMBOLS", "The known ones, as the table numbers them: 1,4..5 or none."),
    ] = None,
    pilots: Annotated[str | None, options.option("--pilots", "CARRIERS", "Such as -21,-7,7,21, or none.")] = None,
    constellation: Annotated[
        str | None, options.option("--constellation", "NAME", "Of most data, if they do not show all its points.")
    ] = None,
    fft_size: Annotated[int | None, options.option("--fft-size", "N", "If it is not found.", min=8, max=8192)] = None,
    no_guard: Annotated[bool, options.option("--no-guard", None, "The symbols have no prefix and no padding.")] = False,
    *,
    flags: "FileFlags",
    force: options.Force = False,
) -> None:
    """Describe your own transmitter's frame, from the samples that it sent."""
    import numpy as np

    from testbed.common.plurals import counted
    from testbed.iq.open import is_file, open_source
    from testbed.iq.outputs import check_output, replacing
    from testbed.learning import learn as learning
    from testbed.learning.cells import Hints
    from testbed.learning.writing import field_table
    from testbed.link.flags import source_options
    from testbed.phy.field_tables import read_constellation
    from testbed.phy.table import Table

    if not is_file(sent):
        raise UsageError(f"{sent} is live, and learn reads only files; give the samples that your transmitter sends")
    if no_guard and not fft_size:
        raise UsageError("--no-guard needs --fft-size, since nothing else shows where such symbols begin")
    if out:
        if out.suffix.lower() != ".toml":
            raise UsageError(f"--out names the description to write, such as mine.toml, and not {out}")
        check_output(out, force, filter(None, [sent, flags["q_file"]]))
    named = constellation and read_constellation(Table({"constellation": constellation}, ["constellation"]))
    hints = Hints(fft_size, no_guard, _numbers(training, "--training"), _numbers(pilots, "--pilots"), named or None)
    with open_source(sent, source_options(flags)) as source:
        try:
            learning.check_size(source.info.n_samples or 0)
            if (source.info.n_samples or 0) > 1 << 20:
                print(f"learning from {source.info.n_samples:,} samples, which takes a moment", file=sys.stderr)
            samples = np.concatenate([np.zeros(0, np.complex64), *(block.samples for block in source.blocks())])
            learnt = learning.learn(samples, source.info.sample_rate_hz, hints)
        except TestbedError as error:
            raise type(error)(f"{sent}: {error}") from None

    waveform, bursts = learnt.layout.waveform, counted(learnt.n_bursts, "burst")
    print(
        f"{bursts} of {learnt.layout.n_samples} samples; FFT size {waveform.fft_size}, {waveform.n_used} carriers used"
    )
    print("", *field_table(learnt.layout), "", *learnt.notes, sep="\n")
    print(f"Rebuilt from the description, the samples differ by {learnt.error_db:.0f} dB.")
    if not out:
        print("Add --out mine.toml to write the description.")
        return
    with replacing(out) as file:
        file.write(learnt.text.encode())
    print(f"Wrote {out}. Next: testbed rx RECEIVED --waveform {out} --reference {sent} -e ls")


def _numbers(text: str | None, flag: str) -> list[int] | None:
    from testbed.phy.field_tables import MAX_BURST_SAMPLES
    from testbed.phy.table import Table

    if text is None:
        return None
    words = [] if text.strip().lower() == "none" else [word.strip() for word in text.split(",")]
    items = [int(word) if re.fullmatch(r"[-+]?\d{1,9}", word) else word for word in words]
    return Table({flag: items}, [flag]).places(flag, -MAX_BURST_SAMPLES, MAX_BURST_SAMPLES)
