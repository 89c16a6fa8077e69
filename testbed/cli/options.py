"""Flags that several commands share."""

from collections.abc import Callable, Mapping
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from testbed.common.errors import UsageError
from testbed.common.units import parse_hz

Command = Callable[..., None]


def option(flag: str, metavar: str | None, text: str, **more: Any) -> Any:
    return typer.Option(*flag.split(), metavar=metavar, help=text, show_default=False, **more)


Waveform = Annotated[str | None, option("--waveform", "NAME|TOML", "A preset (see `testbed waveforms`) or your own.")]
Bandwidth = Annotated[str | None, option("--bandwidth", "HZ", "The waveform's own clock, such as 10M.")]
Rate = Annotated[float | None, option("--rate", "MBPS", "The mode, named as at 20 MHz.")]
Length = Annotated[int | None, option("--length", "BYTES", "Of a burst's PSDU, with its check sums.", min=1)]
Seed = Annotated[int | None, option("--seed", "N", "Of the test pattern, and of any simulated air.", min=0)]
Equaliser = Annotated[
    str | None, option("--equaliser", "NAME", "For zero padding: overlap-add, zero-forcing, mmse or fast.")
]

Format = Annotated[str | None, option("--format", "TYPE", "The sample type, such as cf32_le, ci16_le or cu8.")]

Estimators = Annotated[
    list[str] | None,
    option("-e --estimator", "ESTIMATOR", "Run and score it, such as csc+pd; repeatable. See `testbed estimators`."),
]
Plugins = Annotated[list[str] | None, option("--plugin", "FILE", "A Python file of your own estimators; repeatable.")]
Reference = Annotated[
    str | None, option("--reference", "SENT", "The sent samples, FILE or FILE:VARIABLE, to score against.")
]

Frequency = Annotated[str | None, option("--frequency", "HZ", "A radio's carrier, such as 2.437G.")]
Gain = Annotated[str | None, option("--gain", "DB", "A radio's gain; to receive, also auto, slow_attack, fast_attack.")]
Profile = Annotated[Path | None, option("--profile", "TOML", "A radio's settings; flags override them.")]

Channel = Annotated[
    str | None,
    option(
        "--channel",
        "MODEL",
        "Simulated air: awgn, flat, exponential:rms_ns=50, hiperlan2-a to -e, cost207-tu6, taps:1,0,0.5j and more.",
    ),
]
Snr = Annotated[float | None, option("--snr", "DB", "Simulated noise: the burst's mean power over its own.")]
Cfo = Annotated[str | None, option("--cfo", "HZ", "Simulated carrier offset, such as 100k.")]

NoTruth = Annotated[bool, option("--no-truth", None, "Score a simulated link as a real one, without its true channel.")]
Force = Annotated[bool, option("--force", None, "Overwrite files that exist (never an input).")]
Quiet = Annotated[bool, option("-q --quiet", None, "Print only errors and warnings.")]

# The keys are those of FileFlags and RxFlags in link/flags.py, which turns their values into settings.
FILE_FLAGS = {
    "format": Format,
    "sample_rate": Annotated[str | None, option("--sample-rate", "HZ", "The file's, such as 25M, if it does not say.")],
    "variable": Annotated[str | None, option("--variable", "NAME", "Of a .mat or .npz file, or a table's columns.")],
    "iq_channel": Annotated[int | None, option("--iq-channel", "N", "Of a recording with several, from 0.", min=0)],
    "time_axis": Annotated[
        str | None, option("--time-axis", "rows|columns", "Of a matrix: rows if each row is a capture, else columns.")
    ],
    "skip_bytes": Annotated[int | None, option("--skip-bytes", "N", "Of a header before raw samples.", min=0)],
    "carrier": Annotated[str | None, option("--carrier", "HZ", "Of a real passband recording, as from a sound card.")],
    "q_file": Annotated[str | None, option("--q-file", "PATH", "The file of Q, where the source holds I alone.")],
}
RX_FLAGS = {
    "bandwidth": Bandwidth,
    "rate": Rate,
    "length": Length,
    "seed": Seed,
    "decode_with": Annotated[str | None, option("--decode-with", "ESTIMATOR", "In place of the waveform's own.")],
    "equaliser": Equaliser,
    "station": Annotated[
        str | None, option("--station", "MAC", "Keep only the 802.11 frames of this sender, such as 02:74:65:73:74:00.")
    ],
    **FILE_FLAGS,
    "shift": Annotated[str | None, option("--shift", "HZ", "How far above the centre the signal lies.")],
    "swap_iq": Annotated[bool | None, option("--swap-iq", None, "Swap I and Q, which mirrors the spectrum.")],
    "frequency": Frequency,
    "gain": Gain,
    "profile": Profile,
}


def hertz(text: str | None, flag: str) -> float | None:
    return None if text is None else parse_hz(text, flag)


def check_seconds(seconds: float | None) -> None:
    if seconds is not None and not 0 < seconds < 1e9:
        raise UsageError(f"--seconds must be above 0 and below 1e9, not {seconds:g}")


def with_flags(group: Mapping[str, Any]) -> Callable[[Command], Command]:
    """Give a command a group of flags in the place of its parameter `flags`, which gets their values by name."""

    def decorate(command: Command) -> Command:
        def run(**values: Any) -> None:
            flags = {name: values.pop(name) for name in group}
            command(flags=flags, **values)

        parameters = [own.replace(kind=Parameter.KEYWORD_ONLY) for own in signature(command).parameters.values()]
        place = [own.name for own in parameters].index("flags")
        parameters[place : place + 1] = (
            Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=kind) for name, kind in group.items()
        )
        # Typer reads a command's flags from these.
        run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        run.__doc__ = command.__doc__
        return run

    return decorate
