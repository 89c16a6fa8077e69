"""`--reference`: the samples that a user's own transmitter sent."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from testbed.common.arrays import Complex
from testbed.common.errors import UsageError
from testbed.iq.formats.sigmf import located
from testbed.iq.open import Address, is_file, is_radio, is_socket, open_source
from testbed.iq.options import MissingOption, SourceOptions
from testbed.iq.recording import FileSource, Recording
from testbed.iq.resample import Resampled
from testbed.iq.stream import Source
from testbed.phy.field_tables import MAX_BURST_SAMPLES
from testbed.phy.waveform import Waveform

MAX_REFERENCE_SAMPLES = 4 * MAX_BURST_SAMPLES


def read_reference(
    address: Address, heard: Address, heard_options: SourceOptions, waveform: Waveform, heard_hz: float | None
) -> list[Complex]:
    """FILE or FILE:VARIABLE at the waveform's sample rate, once for each rate that it may have.

    A file that states none is at the waveform's rate or at that of the source, `heard`.
    """
    with _open_reference(address, heard, heard_options) as source:
        if (source.info.n_samples or 0) > MAX_REFERENCE_SAMPLES:
            raise UsageError(f"--reference {address} is over {MAX_REFERENCE_SAMPLES:,} samples long; give one burst")
        readings = [_resampled(source, waveform)]
        states_no_rate = isinstance(source, FileSource) and source.info.sample_rate_hz is None
        if states_no_rate and heard_hz and heard_hz > waveform.sample_rate_hz:
            source.info = replace(source.info, sample_rate_hz=heard_hz)
            source.seek(0)
            readings.append(_resampled(source, waveform))
        return readings


def split_variable(address: str | Path) -> tuple[str, str]:
    """FILE:VARIABLE as its two parts. The second is "" for a plain FILE, which may have a colon in its name."""
    name, _, variable = str(address).rpartition(":")
    if not name or Path(address).exists() or not Path(name).expanduser().is_file():
        return str(address), ""
    return name, variable


def _open_reference(address: Address, heard: Address, heard_options: SourceOptions) -> Source:
    if isinstance(address, Recording):
        return open_source(address)
    if is_radio(address) or is_socket(address):
        raise UsageError(f"--reference takes a file of the sent samples, not {address}")
    name, variable = split_variable(address)
    if not isinstance(heard, Recording) and is_file(heard) and heard_options.variable:
        is_heard = located(Path(name).expanduser()).resolve() == located(Path(heard).expanduser()).resolve()
        if is_heard and variable in ("", heard_options.variable):
            raise UsageError(
                f"--reference would be the received samples themselves; name the sent ones, as in {name}:tx"
            )
    return _open(name, variable or None, heard_options)


def _open(name: str, variable: str | None, heard_options: SourceOptions) -> Source:
    """What the file does not tell, it shares with the source."""
    try:
        return open_source(name, SourceOptions(variable=variable))
    except MissingOption:
        pass
    try:
        return open_source(
            name, replace(heard_options, sample_rate_hz=None, variable=variable or heard_options.variable, q_file=None)
        )
    except UsageError as error:
        raise UsageError(f"--reference: {error} (its own variable goes after a colon, as in {name}:tx)") from None


def _resampled(source: Source, waveform: Waveform) -> Complex:
    blocks = Resampled.for_waveform(source, waveform).blocks()
    return np.concatenate([np.empty(0, np.complex64), *(block.samples for block in blocks)])
