"""Sinks that write files. Each leaves a recording that opens if the process is killed or the disk fills.

SigMF metadata is written before the first sample, and is only ever replaced whole. Of more than 200 gaps, a kill may
lose the latest 0.5%.
"""

import json
import os
import tarfile
import uuid
from collections import Counter
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex
from testbed.common.errors import TestbedError, UsageError
from testbed.iq import truth_tags
from testbed.iq.datatypes import CF32, EXTENSIONS, Datatype
from testbed.iq.formats.sigmf import DATA, META, load_metadata, partner
from testbed.iq.formats.table import FORMATS
from testbed.iq.journal import Journal
from testbed.iq.metadata import describe
from testbed.iq.outputs import Paths, append, check_output, create, is_stream, replacing, writing
from testbed.iq.stream import Sink, StreamInfo

MAX_TRUTH_BYTES = 64 << 20  # a reader holds the metadata in memory
_ANNOTATIONS, _TRUTHS = "annotations", "truths"  # the parts of a journal


def open_writer(path: Path, info: StreamInfo, format: str | None, force: bool, inputs: Paths) -> "RawSink":
    """The sink that the file's extension asks for; with no extension, SigMF."""
    kind, datatype = _chosen(path, format)
    if issubclass(kind, SigmfSink):
        return kind(path, info, datatype, force, inputs)
    return kind(path, datatype, force, inputs)


def files_written(path: Path) -> list[Path]:
    """The files that a recording of this name would create. A name that cannot be written is refused."""
    kind, _ = _chosen(path, None)
    pair = [partner(path, META), partner(path, DATA)]
    if kind is SigmfSink:
        return pair
    return [path, *pair] if kind is SigmfArchiveSink else [path]


def _chosen(path: Path, format: str | None) -> tuple[type["RawSink"], Datatype]:
    extension = path.suffix.lower()
    implied = CF32.name if extension == ".npy" else EXTENSIONS.get(extension)
    datatype = Datatype.named(format or implied or CF32.name)
    if implied not in (None, datatype.name):
        raise UsageError(f"a {extension} file holds {implied} samples, not {datatype.name}; choose another extension")
    if is_stream(path):
        return RawSink, datatype
    if path.is_dir():
        raise UsageError(f"{path} is a folder; name a file")
    if extension == ".npy":
        return NpySink, datatype
    if extension == ".sigmf":
        return SigmfArchiveSink, datatype
    if extension in (META, DATA) or not extension[1:2].isalpha():  # a name such as `snr-7.5` has no extension
        return SigmfSink, datatype
    if implied or (format and not any(path.name.lower().endswith(kind.extensions) for kind in FORMATS)):
        return RawSink, datatype
    raise UsageError(
        f"cannot write samples as {extension}; use .sigmf-meta, .sigmf, .npy, .cf32, .ci16, .ci8 or .cu8 "
        "(with --format, tx writes raw samples under other names)"
    )


class RawSink(Sink):
    """Samples alone: the rate, the waveform and any gaps are not stored."""

    def __init__(self, path: Path, datatype: Datatype, force: bool = False, inputs: Paths = ()) -> None:
        self.path = path
        self.n_samples = 0
        self._datatype = datatype
        self._file = create(path, force, inputs)

    def write(self, samples: Complex, gap: bool = False) -> None:
        # A converter clips the odd peak too, but a signal beyond full scale on average would be destroyed.
        if self._datatype.component.kind != "f" and np.vdot(samples, samples).real > 2.01 * len(samples):
            raise TestbedError(f"the samples are beyond the full scale of {self._datatype.name}; write cf32 instead")
        append(self._file, self._datatype.encode(samples).view(np.uint8).data, self._datatype.sample_bytes)
        self.n_samples += len(samples)

    def close(self) -> None:
        self._file.close()


class NpySink(RawSink):
    """A complex64 vector. numpy pads the header so that it keeps its size as the length grows."""

    def __init__(self, path: Path, datatype: Datatype, force: bool = False, inputs: Paths = ()) -> None:
        super().__init__(path, datatype, force, inputs)
        self._header_bytes = 0
        self._update_header()
        self._header_bytes = self._file.tell()

    def write(self, samples: Complex, gap: bool = False) -> None:
        try:
            super().write(samples)
        finally:
            self._update_header()

    def _update_header(self) -> None:
        with writing(self.path):
            shape = ((self._file.tell() - self._header_bytes) // CF32.sample_bytes,)
            self._file.seek(0)
            npy_format.write_array_header_1_0(self._file, {"descr": "<c8", "fortran_order": False, "shape": shape})
            self._file.seek(0, os.SEEK_END)


class SigmfSink(RawSink):
    """A SigMF pair. The metadata is there before the first sample, and is only ever replaced whole."""

    def __init__(
        self, path: Path, info: StreamInfo, datatype: Datatype, force: bool = False, inputs: Paths = ()
    ) -> None:
        inputs = list(inputs)
        self.meta_path = partner(path, META)
        self.frequency_hz = info.frequency_hz  # of the next capture
        self.date: str | None = None  # of the next capture's first sample
        self._metadata = describe(info, datatype.name)
        json.dumps(self._metadata, allow_nan=False)  # fail before anything is overwritten
        self.untagged_from: int | None = None  # the sample from which the true channel was too much to store
        self._journal, self._n_truth_bytes = Journal(self.meta_path), 0
        self._last_truth: TrueChannel | None = None  # which may yet grow
        self._n_saved_captures = 0
        for file in (self.meta_path, partner(path, DATA)):
            check_output(file, force, inputs)
        self._journal.discard()  # of the recording that this one replaces
        super().__init__(partner(path, DATA), datatype, force, inputs)
        self._save_metadata()

    def write(self, samples: Complex, gap: bool = False) -> None:
        captures = self._metadata["captures"]
        facts = {"core:frequency": self.frequency_hz, "core:datetime": self.date}
        known = {key: value for key, value in facts.items() if value is not None}
        if not self.n_samples and captures[0] != captures[0] | known:  # as when a radio is retuned at once
            captures[0] |= known
            self._save_metadata()
        if gap and self.n_samples > captures[-1]["core:sample_start"]:
            captures.append({"core:sample_start": self.n_samples, **known})
            # Saving a long list at every gap would take ever longer, and itself cause gaps.
            if len(captures) > 1.005 * self._n_saved_captures:
                self._save_metadata()
        super().write(samples)

    def annotate(self, annotation: Mapping[str, Any]) -> None:
        """Add a SigMF annotation, in the order of the samples. They wait in a journal until the sink is closed."""
        self._journal.add(_ANNOTATIONS, _line(annotation), "line")

    def tag(self, channel: TrueChannel) -> None:
        """A channel that stands still is stored once for all its bursts. Like annotations, tags wait on disk."""
        last, channel = self._last_truth, replace(channel, start=channel.start + self.n_samples)
        if last and last.is_like(channel) and (not last.moves or last.start == channel.start):
            self._last_truth = replace(last, n_samples=max(channel.stop, last.stop) - last.start)
        elif self.untagged_from is None:
            self._store_last_truth()
            if self._n_truth_bytes < MAX_TRUTH_BYTES:
                self._last_truth = channel
            else:
                self.untagged_from = channel.start

    def close(self) -> None:
        if self._file.closed:
            return
        super().close()
        with closing(self._journal):
            try:
                self._store_last_truth()
            finally:
                if self._journal.exists():
                    complete_metadata(self._journal, self._metadata)
                elif len(self._metadata["captures"]) > self._n_saved_captures:
                    self._save_metadata()

    def _store_last_truth(self) -> None:
        last, self._last_truth = self._last_truth, None
        if last:
            line = _line(truth_tags.encode(last))
            self._journal.add(_TRUTHS, line, "line")
            self._n_truth_bytes += len(line)

    def _save_metadata(self) -> None:
        with replacing(self.meta_path) as file:
            file.write(f"{json.dumps(self._metadata, indent=1)}\n".encode())
        self._n_saved_captures = len(self._metadata["captures"])


def _line(item: Mapping[str, Any]) -> bytes:
    return f"{json.dumps(item)}\n".encode()


def complete_metadata(journal: Journal, metadata: dict[str, Any] | None = None) -> int:
    """Move a journal's annotations and true channels into its metadata file. Returns the number of annotations."""
    with journal.finishing(f"make room and run {journal.command()}"):
        if metadata is None:
            with journal.target.open("rb") as file:
                metadata = load_metadata(file, str(journal.target))
        # The lists may be long, so each is copied line by line into the place of a word that nothing else holds.
        places = {part: f"{part} {uuid.uuid4()}" for part in (_TRUTHS, _ANNOTATIONS) if journal.path(part).exists()}
        truths = {truth_tags.KEY: [places[_TRUTHS]]} if _TRUTHS in places else {}
        annotations = {"annotations": [places[_ANNOTATIONS]]} if _ANNOTATIONS in places else {}
        text = json.dumps({**metadata, "global": metadata["global"] | truths, **annotations}, indent=1)
        counts: Counter[str] = Counter()
        with replacing(journal.target) as file:
            for part in sorted(places, key=lambda part: text.index(places[part])):
                head, _, text = text.partition(f'"{places[part]}"')
                file.write(head.encode())
                for line in journal.lines(part):
                    file.write(b",\n  " + line if counts[part] else line)
                    counts[part] += 1
            file.write(f"{text}\n".encode())
    return counts[_ANNOTATIONS]


class SigmfArchiveSink(SigmfSink):
    """A pair that is packed when closed. Until then the archive's name is its stem, and so opens it."""

    def __init__(
        self, path: Path, info: StreamInfo, datatype: Datatype, force: bool = False, inputs: Paths = ()
    ) -> None:
        inputs = list(inputs)
        check_output(path, force, inputs)
        super().__init__(path, info, datatype, force, inputs)
        self._archive_path = path
        with writing(path):
            path.unlink(missing_ok=True)

    def close(self) -> None:
        if self._file.closed:
            return
        super().close()
        try:
            self._pack()
        except TestbedError as error:
            raise TestbedError(f"{error}; the recording is whole, but not packed, as {self.meta_path}") from None
        self.meta_path.unlink()
        self.path.unlink()

    def _pack(self) -> None:
        stem = self._archive_path.stem
        with replacing(self._archive_path) as file, tarfile.open(fileobj=file, mode="w") as archive:
            folder = tarfile.TarInfo(stem)
            folder.type, folder.mode = tarfile.DIRTYPE, 0o755
            archive.addfile(folder)
            for part in (self.meta_path, self.path):
                member = tarfile.TarInfo(f"{stem}/{stem}{part.suffix}")
                member.size, member.mtime = part.stat().st_size, int(part.stat().st_mtime)
                with part.open("rb") as content:
                    archive.addfile(member, content)
