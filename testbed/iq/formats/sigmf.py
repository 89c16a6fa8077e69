"""SigMF recordings (https://sigmf.org): a pair of files, or an archive of them.

The sigmf library maps the data into memory, is slow to import and refuses metadata with harmless flaws,
so the few fields that matter are read here.
"""

import shlex
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

from testbed.common.errors import TestbedError, UsageError, suggest
from testbed.iq import metadata as sigmf
from testbed.iq import truth_tags
from testbed.iq.datatypes import COMMON_TYPES, Datatype
from testbed.iq.formats.archive import Archive
from testbed.iq.formats.binary import MAX_CHANNELS, chosen_channel, cut_off_note, interleaved, unpacked
from testbed.iq.formats.guess import doubts, likely_type, some_bytes
from testbed.iq.options import MissingOption, SourceOptions
from testbed.iq.recording import MAX_CAPTURES, Capture, Recording, joined
from testbed.iq.stream import KeptMetadata

META, DATA = ".sigmf-meta", ".sigmf-data"
PARTIAL = ".partial"  # ends the name of a folder in which a file's parts wait; see iq.journal
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")

_DETAILS = {"core:hw": "hardware", "core:author": "author", "core:recorder": "recorder"}


def partner(path: Path, extension: str) -> Path:
    """The file of a pair that has this extension, given either file or their stem."""
    stem = path.stem if path.suffix.lower() in (META, DATA) else path.name
    lower, upper = path.parent / (stem + extension), path.parent / (stem + extension.upper())
    return upper if upper.exists() and not lower.exists() else lower


def located(path: Path) -> Path:
    """A file of the recording that is named by its stem, as far as a shell completes it, or by its unpacked folder."""
    if path.is_file() or not path.name:
        return path
    for stem in (path.name, path.name.removesuffix(".sigmf-").removesuffix("."), f"{path.name}/{path.name}"):
        for file in (partner(path.parent / stem, META), partner(path.parent / stem, DATA)):
            if file.is_file():
                return file
    return next((file for extension in ARCHIVES if (file := path.parent / (path.name + extension)).is_file()), path)


def data_path(meta_path: Path, metadata: dict[str, Any]) -> Path:
    dataset = metadata["global"].get("core:dataset")
    if dataset is None:
        return partner(meta_path, DATA)
    if not isinstance(dataset, str) or set(dataset) & set("/\\:\0") or not dataset.strip("."):
        raise TestbedError(f"{meta_path}: core:dataset must be the bare name of a file in the same folder")
    path = meta_path.parent / dataset
    if path.resolve().parent != meta_path.parent.resolve():
        raise TestbedError(f"{meta_path}: core:dataset is a link that leads out of its folder; open that file itself")
    return path


def load_metadata(file: IO[bytes], name: str) -> dict[str, Any]:
    data = bytearray()
    while chunk := file.read(1 << 20):
        data += chunk
        if len(data) > sigmf.MAX_METADATA_BYTES:
            raise TestbedError(f"the metadata of {name} is larger than {sigmf.MAX_METADATA_BYTES >> 20} MiB")
    return sigmf.parse(bytes(data), name)


def read(path: Path, options: SourceOptions, files: ExitStack) -> Recording:
    meta_path = partner(path, META)
    if meta_path.is_file():
        with meta_path.open("rb") as file:
            metadata = load_metadata(file, str(meta_path))
    else:
        metadata = {"global": {}, "captures": [{}]}
    samples_path = data_path(meta_path, metadata)
    if not samples_path.is_file():
        raise TestbedError(f"{path} has no samples: its data file {samples_path.name} is missing")
    name = str(path) if meta_path.is_file() else f"{path}, whose {meta_path.name} is missing,"
    data = files.enter_context(samples_path.open("rb"))
    recording = _recording(name, metadata, data, samples_path.stat().st_size, options)
    if not Path(f"{meta_path}{PARTIAL}").is_dir():
        return recording
    note = (
        f"it is unfinished; `testbed recover {shlex.quote(str(meta_path))}` adds its annotations and any true channel"
    )
    return replace(recording, info=replace(recording.info, notes=(*recording.info.notes, note)))


def read_archive(path: Path, options: SourceOptions, files: ExitStack) -> Recording:
    """Members are read in place or through a nameless file, so their names never reach the file system."""
    archive = Archive(path, files)
    stems = {name.removesuffix(META): name for name in archive.sizes if name.endswith(META) and "/._" not in f"/{name}"}
    names = {stem.rpartition("/")[2]: stem for stem in stems}
    names = names if len(names) == len(stems) else {stem: stem for stem in stems}
    if not names:
        raise TestbedError(f"{path} is not a SigMF archive: it holds no {META} file")
    if options.variable is None and len(names) > 1:
        raise MissingOption(f"{path} holds {len(names)} recordings", "--variable", next(iter(names)), names)
    wanted = options.variable or next(iter(names))
    if wanted not in names:
        raise UsageError(f"{path} has no recording '{wanted}'; {suggest(wanted, names)}")
    stem = names[wanted]
    metadata = load_metadata(archive.open(stem + META), str(path))
    if stem + DATA not in archive.sizes:
        raise TestbedError(f"{path} has no samples: it holds no plain file {stem + DATA}")
    data, size = archive.open(stem + DATA), archive.sizes[stem + DATA]
    recording = _recording(str(path), metadata, unpacked(data, size, files) if archive.packed else data, size, options)
    return replace(recording, info=replace(recording.info, notes=recording.info.notes + archive.notes))


def _recording(name: str, metadata: dict[str, Any], data: IO[bytes], size: int, options: SourceOptions) -> Recording:
    fields = metadata["global"]
    info = sigmf.stream_info(metadata, name)
    n_channels = sigmf.whole_number(fields, "core:num_channels", name, 1)
    if not 1 <= n_channels <= MAX_CHANNELS:
        raise TestbedError(f"{name}: core:num_channels must be from 1 to {MAX_CHANNELS}")
    first_byte = sigmf.whole_number(metadata["captures"][0], "core:header_bytes", name)
    size -= sigmf.whole_number(fields, "core:trailing_bytes", name)
    excerpt = some_bytes(data, first_byte, size - first_byte)
    stated = options.format or fields.get("core:datatype")
    if stated is None:
        raise MissingOption(f"{name} does not state its sample type", "--format", likely_type(excerpt), COMMON_TYPES)
    try:
        datatype = Datatype.stored(str(stated))
    except UsageError as error:
        raise TestbedError(f"{name}: {error}") from None
    channel = chosen_channel(name, n_channels, options.iq_channel)
    runs, notes = _runs(name, metadata, size, n_channels * datatype.sample_bytes)
    is_aligned = not any(capture.get("core:header_bytes") for capture in metadata["captures"][1:])
    other_types, doubt = doubts(name, excerpt if is_aligned else b"", datatype)
    unbroken: list[list[Capture]] = []
    for offset, n_samples, follows_on, frequency_hz in runs:
        if not follows_on:
            unbroken.append([])
        capture = interleaved(data, offset, n_samples, datatype, n_channels, channel)
        unbroken[-1].append(
            capture if frequency_hz == info.frequency_hz else replace(capture, frequency_hz=frequency_hz)
        )
    details = {label: str(fields[key]) for key, label in _DETAILS.items() if fields.get(key)}
    if n_channels > 1:
        details["channel"] = f"{channel} of 0 to {n_channels - 1}"
    if isinstance(annotations := metadata.get("annotations"), list) and annotations:
        details["annotations"] = str(len(annotations))
    if len({sigmf.hertz(capture.get("core:frequency")) for capture in metadata["captures"]} - {None}) > 1:
        notes += ("the captures are at different frequencies",)
    if (truths := truth_tags.decode(fields.get(truth_tags.KEY, ()))) is None:
        notes += (truth_tags.DAMAGED,)
    if truths:
        details["true channel"] = f"stored up to sample {truths[-1].stop:,}"
    info = replace(info, notes=info.notes + notes + doubt, kept=_kept_metadata(name, metadata))
    return Recording(list(map(joined, unbroken)), datatype, info, details, other_types, truths or (), datatype.is_real)


def _origin(name: str, metadata: dict[str, Any]) -> int:
    """Tools differ on whether starts count from core:offset or from the beginning of the file."""
    offset = sigmf.whole_number(metadata["global"], "core:offset", name)
    return offset if sigmf.whole_number(metadata["captures"][0], "core:sample_start", name) >= offset else 0


def _kept_metadata(name: str, metadata: dict[str, Any]) -> KeptMetadata:
    """Annotations without a proper start are left out, and so are our own, which a replay makes anew."""

    def objects(items: object) -> list[dict[str, Any]]:
        return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []

    origin = _origin(name, metadata)
    dates = []
    for capture in metadata["captures"]:
        start, date = sigmf.whole_number(capture, "core:sample_start", name), capture.get("core:datetime")
        dates.append((start - origin, date if isinstance(date, str) else None))
    annotations = []
    for each in objects(metadata.get("annotations")):
        with suppress(TestbedError):
            start = sigmf.whole_number(each, "core:sample_start", name) - origin
            count = {key: sigmf.whole_number(each, key, name) for key in each.keys() & {"core:sample_count"}}
            if each.get("core:generator") != sigmf.GENERATOR:
                annotations.append({**each, "core:sample_start": start, **count})
    extensions = objects(metadata["global"].get("core:extensions"))
    return KeptMetadata(
        tuple(dates) if any(date for _, date in dates) else (),
        tuple(sorted(annotations, key=lambda each: each["core:sample_start"])),
        tuple(each for each in extensions if each.get("name") != "testbed"),
    )


def _runs(
    name: str, metadata: dict[str, Any], size: int, row_bytes: int
) -> tuple[list[tuple[int, int, bool, float | None]], tuple[str, ...]]:
    """Each capture's first byte, length, whether it follows on and its frequency; and notes on what is missing."""
    captures = metadata["captures"]
    if len(captures) > MAX_CAPTURES:
        raise TestbedError(f"{name} has more than {MAX_CAPTURES:,} captures")
    starts = [sigmf.whole_number(capture, "core:sample_start", name) for capture in captures]
    if starts != sorted(starts):
        raise TestbedError(f"{name}: its captures are not in the order of their core:sample_start")
    origin = _origin(name, metadata)
    starts = [start - origin for start in starts]
    if starts[0]:
        captures, starts = [{}, *captures], [0, *starts]
    joints = [False, *(_follows_on(earlier, later) for earlier, later in pairwise(captures))]
    runs, offset = [], 0
    for capture, start, end, follows_on in zip(captures, starts, [*starts[1:], None], joints, strict=True):
        offset += sigmf.whole_number(capture, "core:header_bytes", name)
        frequency_hz = sigmf.hertz(capture.get("core:frequency"))
        n_left = max(size - offset, 0) // row_bytes
        if end is None or end - start > n_left:
            runs.append((offset, n_left, follows_on, frequency_hz))
            early = (f"the file is cut off: it ends before the capture at sample {end}",)
            return runs, early if end else cut_off_note(max(size - offset, 0), row_bytes)
        runs.append((offset, end - start, follows_on, frequency_hz))
        offset += (end - start) * row_bytes
    raise AssertionError("the last capture has no end")


def _follows_on(earlier: dict[str, Any], later: dict[str, Any]) -> bool:
    """Tools begin a capture after a loss without saying so, so only a sample count or a packet header rules one out."""
    if later.get("core:frequency", earlier.get("core:frequency")) != earlier.get("core:frequency"):
        return False
    first, second = earlier.get("core:global_index"), later.get("core:global_index")
    if isinstance(first, int) and isinstance(second, int):
        return bool(second - first == later.get("core:sample_start", 0) - earlier.get("core:sample_start", 0))
    return second is None and "core:datetime" not in later and bool(later.get("core:header_bytes"))
