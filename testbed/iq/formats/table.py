"""The kinds of file that can be read. To add one, write its `read` in a module here and give it a row.

`raw.py` is the shortest example. `read(path, options, files)` returns a `Recording`: a list of captures, each a length
and a function that reads a range.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from testbed.common.errors import TestbedError, UsageError
from testbed.common.textfiles import encoding_of
from testbed.common.units import format_hz
from testbed.iq.datatypes import EXTENSIONS, Datatype
from testbed.iq.formats import baseband, gnuradio, matlab, npy, octave, raw, rohde_schwarz, sigmf, text, wav
from testbed.iq.options import MAX_RATE_HZ, MIN_RATE_HZ, MissingOption, SourceOptions
from testbed.iq.real_samples import at_baseband, paired
from testbed.iq.recording import FileSource, Recording


@dataclass(frozen=True)
class Format:
    title: str
    # Files that the reader enters on the stack stay open until the source is closed.
    read: Callable[[Path, SourceOptions, ExitStack], Recording]
    extensions: tuple[str, ...]
    magic: bytes | None = None  # a pattern that the first bytes match, whatever the file is called
    has_variables: bool = False


RAW = Format("raw file", raw.read, tuple(EXTENSIONS))
SIGMF = Format("SigMF recording", sigmf.read, (sigmf.META, sigmf.DATA))
TEXT = Format("text file", text.read, (".csv", ".tsv", ".txt"), has_variables=True)
GNU_RADIO = Format("GNU Radio metadata file", gnuradio.read, (), gnuradio.MAGIC)
MATLAB = Format(
    "MATLAB or HDF5 file", matlab.read, (".mat", ".h5", ".hdf5"), rb"MATLAB \d\.\d MAT-file|\x89HDF\r\n", True
)
FORMATS = (
    SIGMF,
    Format("SigMF archive", sigmf.read_archive, sigmf.ARCHIVES, rb".{257}ustar|PK\x03\x04.{26}[^\0]*\.sigmf-", True),
    Format("numpy array", npy.read, (".npy",), rb"\x93NUMPY"),
    Format("numpy archive", npy.read_npz, (".npz",), rb"PK\x03\x04.{26}[^\0]*\.npy", True),
    MATLAB,
    Format("text file from Octave", octave.read, (), octave.MAGIC, True),
    Format("MATLAB baseband file", baseband.read, (".bb",), rb"BasebandVer"),
    GNU_RADIO,
    Format("Rohde & Schwarz iq-tar file", rohde_schwarz.read_iq_tar, (".iq.tar",), rb".{257}ustar"),
    Format("Rohde & Schwarz waveform", rohde_schwarz.read_wv, (".wv",), rb"\{TYPE: ?[A-Z]"),
    Format("WAV file", wav.read, (".wav",), rb"(RIFF|RF64|BW64).{4}WAVE"),
    TEXT,
    RAW,
)
# How recordings are named. The last three tell nothing of what is in them.
ENDINGS = (*(extension for kind in FORMATS for extension in kind.extensions), ".dat", ".bin", ".iq")

# Each by its first bytes, with the command that unpacks it.
_PACKINGS = {
    rb"\x1f\x8b\x08[\0\x08].{4}[\0\2\4]": "gunzip",
    rb"\xfd7zXZ\0": "unxz",
    rb"BZh\d1AY&SY": "bunzip2",
    rb"\x28\xb5\x2f\xfd": "unzstd",
    rb"PK\x03\x04.\0": "unzip",
    rb"7z\xbc\xaf\x27\x1c": "7z x",
}


def open_file(path: Path, options: SourceOptions) -> FileSource:
    with ExitStack() as files:
        kind, recording = _stored(path, options, files)
        if options.q_file is not None:
            q_path = Path(options.q_file).expanduser()
            _, q = _stored(q_path, options, files)
            if sigmf.located(q_path).samefile(sigmf.located(path)):
                raise UsageError("--q-file names the file of I again; for two arrays of one file give --variable I,Q")
            recording = paired(recording, q)
        elif options.carrier_hz is not None:
            recording = at_baseband(recording, options.carrier_hz)
        return FileSource(recording, kind.title, files.pop_all())


def _stored(path: Path, options: SourceOptions, files: ExitStack) -> tuple[Format, Recording]:
    """The samples of one file, which are real if the options want them so and else complex."""
    try:
        found = sigmf.located(path)
        kind, options = _identify(found, options)
        recording = _read(kind, found, options, files)
    except OSError as error:
        raise TestbedError(f"cannot read {error.filename or path}: {error.strerror or error}") from None
    if not any(capture.n_samples for capture in recording.captures):
        raise TestbedError(f"{path} is empty: it holds no samples")
    if recording.is_real and not options.wants_real:
        cause = f"{path} holds real-valued samples, which are I alone (then give --q-file) or a passband recording"
        raise MissingOption(cause, "--carrier")
    if options.wants_real and not recording.is_real:
        fix = "give --shift for a signal off their centre" if options.carrier_hz else "leave out --q-file"
        retype = ", or a real --format such as rf32_le" if kind is RAW else ""
        raise UsageError(f"{path} holds I and Q, and no real-valued samples; {fix}{retype}")
    info = recording.info
    if info.sample_rate_hz is not None and not MIN_RATE_HZ <= info.sample_rate_hz <= MAX_RATE_HZ:
        note = f"its sample rate is given as {info.sample_rate_hz:g}, which is no rate, and is ignored"
        recording = replace(recording, info=(info := replace(info, sample_rate_hz=None, notes=(*info.notes, note))))
    notes = (*info.notes, *_disagreements(kind, recording, options))
    info = replace(info, name=str(path), sample_rate_hz=options.sample_rate_hz or info.sample_rate_hz, notes=notes)
    return kind, replace(recording, info=info)


def _disagreements(kind: Format, recording: Recording, options: SourceOptions) -> Iterator[str]:
    """Where a flag overrides the file, or has no effect on it."""
    rate_hz, datatype = recording.info.sample_rate_hz, recording.datatype
    if rate_hz and options.sample_rate_hz not in (None, rate_hz):
        yield f"--sample-rate overrides the file's {format_hz(rate_hz, 'S/s')}"
    if datatype and options.format not in (None, datatype.name):
        yield f"--format has no effect on a {kind.title}, which states its own type, {datatype.name}"
    if options.variable and not kind.has_variables:
        yield f"--variable has no effect on a {kind.title}"
    if options.time_axis and "time axis" not in recording.details:
        yield "--time-axis has no effect, since the samples are not a matrix of captures"
    if options.skip_bytes and kind is not RAW:
        yield f"--skip-bytes has no effect on a {kind.title}"


def _identify(path: Path, options: SourceOptions) -> tuple[Format, SourceOptions]:
    """The kind of file, and the options with `format` left only where it names a sample type."""
    named = _by_extension(f".{(options.format or '').strip().lstrip('.')}")
    if named not in (None, RAW):
        options = replace(options, format=None)
    elif options.format is not None:
        options = replace(options, format=Datatype.stored(options.format, options.wants_real).name)
    by_name = _by_extension(path.name)
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise TestbedError(f"{path} is empty: it holds no samples")
    if by_name is SIGMF:
        return SIGMF, options
    named = None if named is RAW else named
    matching = _by_content(head) or [GNU_RADIO] * bool(gnuradio.detached_header(path))
    if options.skip_bytes and not named and (options.format or not matching):
        return RAW, options
    if matching:  # two kinds are tar archives, which their names tell apart
        return next(kind for kind in (named, by_name, *matching) if kind and kind in matching), options
    if named:
        return named, options
    if by_name in (None, TEXT, RAW, MATLAB):  # MATLAB's `save -ascii` writes text under any name
        _refuse_other_things(path, head)
        if _looks_like_text(head) and not (by_name is RAW and options.format):
            return TEXT, options
    # With a sample type, a file that is not what its name says is read as raw samples.
    return RAW if options.format or by_name is None else by_name, options


def _by_content(head: bytes) -> list[Format]:
    as_utf8 = head.decode(encoding_of(head), errors="replace").encode()  # an editor may have saved text otherwise
    return [k for k in FORMATS if k.magic and any(re.match(k.magic, data, re.DOTALL) for data in (head, as_utf8))]


def _refuse_other_things(path: Path, head: bytes) -> None:
    """Files that are often taken for recordings, and would be read as noise."""
    for magic, command in _PACKINGS.items():
        if re.match(magic, head, re.DOTALL):
            raise TestbedError(f"{path} is compressed; unpack it first, with {command}")
    if head.startswith(b"version https://git-lfs"):
        raise TestbedError(f"{path} is only a Git LFS pointer to the recording; fetch that with `git lfs pull`")
    if re.match(rb"\s*<(!doctype |html|\?xml)", head, re.IGNORECASE):
        raise TestbedError(f"{path} is a web page or XML, and holds no samples; download the recording itself")
    if re.match(rb'\s*\{\s*"\w+"\s*:', head):
        raise TestbedError(f"{path} is JSON, and holds no samples; give the recording itself, or its {sigmf.META} file")
    if head[:4] in (b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1", b"\n\r\r\n") and "cap" in path.suffix.lower():
        raise TestbedError(f"{path} is a capture of packets, and holds no samples; open it in Wireshark")


def _looks_like_text(head: bytes) -> bool:
    """Mostly numbers. Quiet cu8 samples can be printable too, but hold few digits."""
    characters = head.decode(encoding_of(head), errors="replace")
    n_plain = len(re.findall(r"[ -~\t\r\n−]", characters))
    return n_plain > 0.95 * len(characters) and len(re.findall(r"[0-9]", characters)) > len(characters) / 20


def _by_extension(name: str) -> Format | None:
    return next((kind for kind in FORMATS if name.lower().endswith(kind.extensions)), None)


def _read(kind: Format, path: Path, options: SourceOptions, files: ExitStack) -> Recording:
    try:
        return kind.read(path, options, files)
    except TestbedError:
        raise
    except Exception as error:  # the libraries that parse these files raise all sorts of errors for damaged ones
        if isinstance(error, OSError) and error.errno:
            raise
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise TestbedError(
            f"cannot read {path} as a {kind.title} ({cause}); if it is not damaged but of another kind, give "
            "its --format"
        ) from error
