import bz2
import gzip
import io
import json
import lzma
import os
import subprocess
import sys
import tarfile
import threading
import tracemalloc

import numpy as np
import pytest
import sigmf
from recording_helpers import captures, info_of, joined, load, noise, pairs, write_sigmf

from testbed.common.errors import TestbedError, UsageError
from testbed.iq.open import SourceOptions, is_radio, open_sink, open_source
from testbed.iq.options import MissingOption
from testbed.iq.stream import StreamInfo

X = noise()
TYPES = ["ci8", "cu8"] + [f"c{t}_{order}" for t in ("f32", "f64", "i16", "i32", "u16", "u32") for order in ("le", "be")]


def stored(samples, name):
    bits = int(name[2:].partition("_")[0])
    scale = 1 if name[1] == "f" else 2 ** (bits - 1)
    order = ">" if name.endswith("be") else "<"
    return (pairs(samples) * scale + scale * (name[1] == "u")).astype(f"{order}{name[1]}{bits // 8}").tobytes()


@pytest.mark.parametrize("name", TYPES)
def test_every_complex_type_is_read_with_a_full_scale_of_one(tmp_path, name):
    path = write_sigmf(tmp_path / "a", stored(X, name), name)
    half_a_count = {"cu8": 2**-8, "cu16_le": 2**-16, "cu16_be": 2**-16}.get(name, 0)
    assert np.allclose(load(path), X + half_a_count * (1 + 1j), rtol=0, atol=1e-7)
    assert info_of(path).notes == ()


@pytest.mark.parametrize(
    ("name", "datatype"), [("a.CFILE", "cf32_le"), ("b é.Sc16", "ci16_le"), ("c.cs8", "ci8"), ("d.fc64", "cf64_le")]
)
def test_extensions_imply_a_type(tmp_path, name, datatype):
    (tmp_path / name).write_bytes(stored(X, datatype))
    assert np.array_equal(load(tmp_path / name), X)


@pytest.mark.parametrize("name", ["cf32_le", "cf32_be", "cf64_le", "ci16_le", "ci16_be", "ci32_le", "ci8", "cu8"])
@pytest.mark.parametrize("file", ["a.dat", "a"])
def test_an_unknown_extension_asks_for_the_type_and_suggests_the_true_one(tmp_path, name, file):
    (tmp_path / file).write_bytes(stored(X, name))
    with pytest.raises(MissingOption, match=f"try --format {name}") as raised:
        load(tmp_path / file)
    assert (raised.value.option, raised.value.likely) == ("--format", name)
    assert np.allclose(load(tmp_path / file, format=name.upper()), X, atol=0.006)


def test_a_quiet_rtl_recording_is_not_taken_for_text(tmp_path, rng):
    (tmp_path / "a.bin").write_bytes(rng.normal(120, 2, 4000).round().astype("u1").tobytes())
    assert len(load(tmp_path / "a.bin", format="cu8")) == 2000


def test_integers_read_as_floats_are_refused_with_the_likely_type(tmp_path):
    (tmp_path / "a.cf32").write_bytes(stored(X * 0.173, "ci16_le"))
    with pytest.raises(MissingOption, match=r"absurd values.*--format ci16_le"):
        load(tmp_path / "a.cf32")


@pytest.mark.parametrize(("true", "extension"), [("cf32_le", "ci16"), ("cu8", "ci8"), ("ci16_be", "ci16")])
def test_bytes_of_another_type_get_a_note(tmp_path, true, extension):
    (tmp_path / f"a.{extension}").write_bytes(stored(X * 0.173, true))
    assert f"try --format {true}" in info_of(tmp_path / f"a.{extension}").notes[0]


def test_a_mislabelled_recording_is_noticed_and_its_type_can_be_overridden(tmp_path):
    path = write_sigmf(tmp_path / "a", (X * np.float32(0.77)).tobytes(), "cf64_le")
    assert "--format cf32_le" in info_of(path).notes[0]
    assert np.array_equal(load(path, format="cf32_le"), X * np.float32(0.77))


def test_a_refused_type_is_named(tmp_path):
    with pytest.raises(TestbedError, match="'cf16_le'"):
        load(write_sigmf(tmp_path / "a", X.tobytes(), "cf16_le"))
    with pytest.raises(UsageError, match="'voltage'"):
        load(tmp_path / "a.sigmf-data", format="voltage")


def test_wild_samples_are_zeroed_and_noted_once(tmp_path):
    samples = noise(200_000)
    damaged = samples.copy()
    places = [5, 70_000, 70_001, 199_999]
    damaged[places], samples[places] = [np.nan, np.inf, complex(0, -np.inf), 1e19], 0
    damaged.tofile(tmp_path / "a.cf32")
    with open_source(tmp_path / "a.cf32") as source:
        assert np.array_equal(joined(source.blocks()), samples)
        assert len(source.info.notes) == 1 and "NaN" in source.info.notes[0]


def test_a_cut_off_file_gives_its_whole_samples(tmp_path):
    (tmp_path / "a.cf32").write_bytes(X.tobytes()[:-3])
    assert np.array_equal(load(tmp_path / "a.cf32"), X[:-1])
    assert "cut off" in info_of(tmp_path / "a.cf32").notes[0]


@pytest.mark.parametrize("name", ["a.cf32", "a.npy", "a.mat", "a.wav", "a.csv", "a.sigmf", "a.dat", "a.sigmf-data"])
def test_missing_and_empty_files(tmp_path, name):
    with pytest.raises(TestbedError, match="No such file"):
        load(tmp_path / name)
    (tmp_path / name).touch()
    with pytest.raises(TestbedError, match="is empty"):
        load(tmp_path / name)


def test_addresses(tmp_path):
    assert is_radio("ip:127.0.0.1") and not is_radio("tcp://127.0.0.1:5") and not is_radio("ip.cf32")
    with pytest.raises(UsageError, match="give a file"):
        open_source("udp://127.0.0.1:5")
    for folder in (tmp_path, "."):
        with pytest.raises(TestbedError, match="Is a directory"):
            open_source(folder)


def test_seeking(tmp_path):
    path = write_sigmf(tmp_path / "a", X.tobytes(), captures=[{"core:sample_start": n} for n in (0, 600)])
    with open_source(path) as source:
        list(source.blocks())
        source.seek(500)
        blocks = list(source.blocks())
        assert [(block.start, block.gap) for block in blocks] == [(500, True), (600, True)]
        assert np.array_equal(joined(blocks), X[500:])
        source.seek(10**9)
        assert not list(source.blocks())


def test_a_file_that_shrinks_while_it_is_read(tmp_path):
    noise(200_000).tofile(tmp_path / "a.cf32")
    with open_source(tmp_path / "a.cf32") as source, pytest.raises(TestbedError, match="ends early"):
        os.truncate(tmp_path / "a.cf32", 600_000)
        list(source.blocks())


def test_reading_holds_only_a_block(tmp_path):
    with (tmp_path / "a.ci16").open("wb") as file:
        file.truncate(1 << 26)
    tracemalloc.start()
    with open_source(tmp_path / "a.ci16") as source:
        assert sum(len(block.samples) for block in source.blocks()) == 1 << 24
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 << 20


def test_a_named_pipe_may_cut_samples_anywhere(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(MissingOption, match="--format"):
        open_source(tmp_path / "pipe")

    def feed():
        with (tmp_path / "pipe").open("wb", buffering=0) as pipe:
            for first in range(0, 8000, 333):
                pipe.write(X.tobytes()[first : first + 333])

    threading.Thread(target=feed, daemon=True).start()
    with open_source(tmp_path / "pipe", SourceOptions("cf32")) as source:
        assert source.info.live and np.array_equal(joined(source.blocks()), X)


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.sigmf-data", "a", "a.", "a.sigmf-"])
def test_sigmf_opens_by_either_name_or_the_stem(tmp_path, name):
    write_sigmf(
        tmp_path / "a", X.tobytes(), "cf32_le", [{"core:sample_start": 0, "core:frequency": 2.4e9}], sample_rate=25e6
    )
    info = info_of(tmp_path / name)
    assert (info.sample_rate_hz, info.frequency_hz, info.n_samples) == (25e6, 2.4e9, 1000)
    assert "overrides the file's 25 MS/s" in info_of(tmp_path / name, sample_rate_hz=40e6).notes[0]


def test_an_archive_opens_by_its_stem_and_so_does_its_unpacked_folder(tmp_path):
    with open_sink(tmp_path / "a.sigmf", StreamInfo()) as sink:
        sink.write(X)
    assert np.array_equal(load(tmp_path / "a"), X)
    with pytest.raises(UsageError, match="is the input"):
        open_sink(tmp_path / "a.sigmf", StreamInfo(), force=True, inputs=[tmp_path / "a"])
    with tarfile.open(tmp_path / "a.sigmf") as archive:
        archive.extractall(tmp_path / "unpacked", filter="data")
    assert np.array_equal(load(tmp_path / "unpacked" / "a"), X)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(X.tobytes()), "with gunzip"),
        (lzma.compress(X.tobytes()), "with unxz"),
        (bz2.compress(X.tobytes()), "with bunzip2"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0123\nsize 8000\n", "git lfs pull"),
        (b"\n<!DOCTYPE html>\n<title>404</title>", "web page"),
        (b'{\n "collection": {"core:version": "1.2.0"}}', "is JSON"),
    ],
    ids=range(6),
)
def test_what_is_no_recording_is_not_read_as_noise(tmp_path, content, cause):
    (tmp_path / "a.ci16").write_bytes(content)
    with pytest.raises(TestbedError, match=cause):
        load(tmp_path / "a.ci16")


def test_text_is_not_read_as_raw_samples_unless_asked(tmp_path):
    np.savetxt(tmp_path / "a.ci16", pairs(X))
    assert np.array_equal(load(tmp_path / "a.ci16"), X)
    assert len(load(tmp_path / "a.ci16", format="short")) == (tmp_path / "a.ci16").stat().st_size // 4


def test_no_flag_is_ignored_in_silence(tmp_path):
    np.save(tmp_path / "a.npy", X)
    X.tofile(tmp_path / "a.cf32")
    assert "--format has no effect" in info_of(tmp_path / "a.npy", format="ci16").notes[0]
    assert "--variable has no effect" in info_of(tmp_path / "a.cf32", variable="rx").notes[0]
    for name in ("a.npy", "a.cf32"):
        with pytest.raises(UsageError, match="holds one channel"):
            load(tmp_path / name, iq_channel=1)


def test_raw_and_sigmf_files_open_without_the_slow_imports(tmp_path):
    X.tofile(tmp_path / "a.cf32")
    write_sigmf(tmp_path / "b", X.tobytes())
    script = """if True:
        import sys
        from testbed.iq.open import open_source
        assert [len(list(open_source(name).blocks())) for name in ("a.cf32", "b")] == [1, 1]
        assert not {"scipy", "sigmf", "h5py", "zmq"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_sigmf_from_windows(tmp_path):
    path = write_sigmf(tmp_path / "A", X.tobytes(), sample_rate="20e6")
    (tmp_path / "A.SIGMF-META").write_text(path.read_text(), "utf-16")
    path.unlink()
    (tmp_path / "A.sigmf-data").rename(tmp_path / "A.SIGMF-DATA")
    assert info_of(tmp_path / "A.SIGMF-DATA").sample_rate_hz == 20e6


def test_captures_with_headers_a_trailer_and_two_channels(tmp_path):
    both = np.c_[noise(seed=1), X]
    (tmp_path / "b.bin").write_bytes(b"head" + both[:300].tobytes() + b"another" + both[300:].tobytes() + bytes(40))
    starts = [{"core:sample_start": 0, "core:header_bytes": 4}, {"core:sample_start": 300, "core:header_bytes": 7}]
    path = write_sigmf(tmp_path / "a", b"", "cf32_le", starts, num_channels=2, trailing_bytes=40, dataset="b.bin")
    with pytest.raises(MissingOption, match="--iq-channel"):
        load(path)
    assert np.array_equal(load(path, iq_channel=1), X)


@pytest.mark.parametrize(
    ("second", "lengths"),
    [
        ({}, [400, 600]),
        ({"core:global_index": 1400}, [1000]),
        ({"core:global_index": 1401}, [400, 600]),
        ({"core:global_index": 1400, "core:frequency": 5e9}, [400, 600]),
    ],
)
def test_captures_join_only_if_they_are_known_to_follow_on(tmp_path, second, lengths):
    first = {"core:sample_start": 0, "core:global_index": 1000, "core:frequency": 2.4e9}
    runs = captures(write_sigmf(tmp_path / "a", X.tobytes(), captures=[first, {"core:sample_start": 400, **second}]))
    assert [len(run) for run in runs] == lengths and np.array_equal(np.concatenate(runs), X)


@pytest.mark.parametrize("starts", [(0, 400), (5000, 5400)])
def test_captures_may_count_from_the_offset_or_from_zero(tmp_path, starts):
    path = write_sigmf(tmp_path / "a", X.tobytes(), "cf32_le", [{"core:sample_start": n} for n in starts], offset=5000)
    assert [len(run) for run in captures(path)] == [400, 600]


def test_captures_beyond_the_end_are_noted(tmp_path):
    path = write_sigmf(tmp_path / "a", X.tobytes(), captures=[{"core:sample_start": n} for n in (0, 5000)])
    assert len(load(path)) == 1000 and "cut off" in info_of(path).notes[0]


@pytest.mark.parametrize("extension", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_archives_of_the_sigmf_library(tmp_path, extension):
    recording = sigmf.fromfile(write_sigmf(tmp_path / "a", X.tobytes(), sample_rate=5e6))
    recording.tofile(tmp_path / f"b{extension}")
    assert np.array_equal(load(tmp_path / f"b{extension}"), X)
    assert info_of(tmp_path / f"b{extension}").sample_rate_hz == 5e6


def pack(path, members):
    with tarfile.open(path, "w") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, str):
                member.type, member.linkname, content = tarfile.SYMTYPE, content, b""
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return path


META = json.dumps({"global": {"core:datatype": "cf32_le"}}).encode()


def test_an_archive_of_several_recordings_asks_which(tmp_path):
    members = {f"{n}/{n}.sigmf-{part}": data for n in "ab" for part, data in (("meta", META), ("data", X.tobytes()))}
    path = pack(tmp_path / "two.sigmf", members | {"b/b.sigmf-data": X[:7].tobytes()})
    with pytest.raises(MissingOption, match="--variable a"):
        load(path)
    assert np.array_equal(load(path, variable="b"), X[:7])


def test_a_cut_off_archive_gives_what_it_holds(tmp_path):
    path = pack(tmp_path / "a.sigmf", {"a/a.sigmf-meta": META, "a/a.sigmf-data": X.tobytes()})
    os.truncate(path, 3 * 512 + 800)
    assert np.array_equal(load(path), X[:100]) and "cut off" in info_of(path).notes[0]


def test_nothing_outside_the_folder_is_read_or_written(tmp_path):
    inside = tmp_path / "inside"
    inside.mkdir()
    X.tofile(tmp_path / "other.cf32")
    (inside / "link.bin").symlink_to(tmp_path / "other.cf32")
    for dataset in ("../other.cf32", str(tmp_path / "other.cf32"), "..\\other.cf32", "..", "link.bin"):
        with pytest.raises(TestbedError, match="core:dataset"):
            load(write_sigmf(inside / "a", b"", dataset=dataset))
    with pytest.raises(TestbedError, match="no plain file"):
        load(pack(inside / "b.sigmf", {"b.sigmf-meta": META, "b.sigmf-data": str(tmp_path / "other.cf32")}))
    assert len(load(pack(inside / "c.sigmf", {"../c.sigmf-meta": META, "../c.sigmf-data": X.tobytes()}))) == 1000
    assert sorted(path.name for path in tmp_path.iterdir()) == ["inside", "other.cf32"]


def test_limits_and_versions(tmp_path, monkeypatch):
    path = write_sigmf(tmp_path / "a", X.tobytes(), num_channels=10**9)
    with pytest.raises(TestbedError, match="from 1 to 256"):
        load(path)
    path.write_text(json.dumps({"global": {"core:datatype": "cf32_le", "testbed:version": 2}}))
    with pytest.raises(TestbedError, match="upgrade testbed"):
        load(path)
    path.write_text("[" * 100_000)
    with pytest.raises(TestbedError, match="not valid JSON"):
        load(path)
    monkeypatch.setattr("testbed.iq.metadata.MAX_METADATA_BYTES", 1000)
    with pytest.raises(TestbedError, match="is larger than"):
        load(path)


def test_other_peoples_sigmf(shared):
    forms = shared / "recordings" / "forms"
    assert [len(run) for run in captures(forms / "three-captures-no-rate")] == [100, 600, 1000]
    assert info_of(forms / "three-captures-no-rate").sample_rate_hz is None
    with pytest.raises(TestbedError, match=r"real-valued samples.*--carrier"):
        load(forms / "real-valued.sigmf-meta")
    with pytest.raises(TestbedError, match=r"data-missing\.sigmf-data is missing"):
        load(forms / "data-missing.sigmf-meta")
