"""Octave, GNU Radio, Rohde & Schwarz and MATLAB baseband files, and headers to skip."""

import os
import shutil

import numpy as np
import pytest
from foreign_files import FOREIGN, write_bb, write_iq_tar, write_wv
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from recording_helpers import captures, info_of, load, noise, pairs

from testbed.common.errors import TestbedError, UsageError
from testbed.experiments.recordings import find_recordings
from testbed.iq.open import open_source
from testbed.iq.options import MissingOption
from testbed.iq.outputs import check_output

RAMP = np.arange(25) * (1 + 2j)
X = noise(200)
COUNTS = arrays("<i2", st.tuples(st.integers(1, 30), st.just(2)))
RATES_HZ = st.floats(1e3, 1e10).map(round).map(float)
few = settings(max_examples=25)


def as_lists(runs):
    return [list(run) for run in runs]


@pytest.mark.parametrize("form", ["text", "hdf5"])
def test_what_octave_wrote(form):
    x, path, more = RAMP[1:7], FOREIGN / f"octave-{form}.mat", FOREIGN / f"octave-{form}-more.mat"
    assert as_lists(captures(path)) == as_lists([x, 2 * x[:3]]) and info_of(path).sample_rate_hz == 25e6
    assert np.array_equal(captures(more, variable="wide"), [x, 2 * x])
    assert np.array_equal(captures(more, variable="wide", time_axis="rows"), np.c_[x, 2 * x])
    assert np.array_equal(captures(more, variable="records(:).iq"), [x, 2 * x])
    assert info_of(more, variable="records(2).iq").sample_rate_hz == 40e6
    assert np.array_equal(load(more, variable="counts"), x / 32768)
    assert np.array_equal(load(more, variable="capture.rx"), x)


@few
@given(
    values=arrays(np.float32, st.tuples(st.integers(2, 9), st.just(2)), elements=st.floats(-1e6, 1e6, width=32)),
    is_row=st.booleans(),
    kind=st.sampled_from(["complex matrix", "float complex matrix", "global complex matrix"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    piece=st.integers(40, 200),
)
def test_any_octave_vector(tmp_path, monkeypatch, values, is_row, kind, line_end, encoding, piece):
    monkeypatch.setattr("testbed.iq.formats.octave._PIECE_CHARACTERS", piece)
    rows, columns = (1, len(values)) if is_row else (len(values), 1)
    numbers = ("" if is_row else "\n").join(f" ({i!r},{q!r})" for i, q in values.tolist())
    text = f"# name: x\n# type: {kind}\n# rows: {rows}\n# columns: {columns}\n{numbers}\n"
    (tmp_path / "a.txt").write_text(text, encoding, newline=line_end)
    assert np.array_equal(pairs(load(tmp_path / "a.txt")), values)


def test_octave_text_that_lacks_values_is_refused(tmp_path):
    (tmp_path / "a.mat").write_text("# name: x\n# type: complex matrix\n# rows: 3\n# columns: 1\n (1,2)\n (3,4)\n")
    with pytest.raises(TestbedError, match="'x' has 2 values where its size asks for 3"):
        load(tmp_path / "a.mat")


@pytest.mark.parametrize("name", ["inline.dat", "detached.dat", "detached.dat.hdr"])
def test_gnu_radio_segments_join_unless_time_or_frequency_jumps(name):
    assert as_lists(captures(FOREIGN / name)) == as_lists([RAMP[:15], RAMP[15:20], RAMP[20:]])
    with open_source(FOREIGN / name) as source:
        assert source.info.sample_rate_hz == 25e6
        assert [source.tuned_hz() for _ in source.blocks()] == [2.4e9, 2.4e9, 2.5e9]


def test_a_killed_flowgraph_leaves_its_last_size_at_zero(tmp_path):
    data = (FOREIGN / "inline.dat").read_bytes()
    at = data.rindex(b"bytes\x0b") + 6
    (tmp_path / "a.dat").write_bytes(data[:at] + bytes(8) + data[at + 8 : -3])
    assert np.array_equal(np.concatenate(captures(tmp_path / "a.dat")), RAMP[:24])
    assert "cut off" in info_of(tmp_path / "a.dat").notes[0]


def test_detached_headers_belong_to_their_samples(tmp_path):
    header = shutil.copy(FOREIGN / "detached.dat.hdr", tmp_path)
    with pytest.raises(TestbedError, match=r"detached\.dat, is missing"):
        load(header)
    with pytest.raises(UsageError, match="never overwritten"):
        check_output(tmp_path / "detached.dat.hdr", True, [tmp_path / "detached.dat"])


def test_a_sweep_finds_each_recording_of_a_folder_once(tmp_path):
    for name in ("a.dat", "b.bin", "c.dat", "c.dat.hdr", "d.iq.tar", "notes.md"):
        (tmp_path / name).touch()
    (tmp_path / "b.sigmf-meta").write_text('{"global": {"core:dataset": "b.bin"}}')
    assert [path.name for path in find_recordings(tmp_path)] == ["a.dat", "b.sigmf-meta", "c.dat", "d.iq.tar"]
    assert [path.name for path in find_recordings(tmp_path / "c*")] == ["c.dat"]


@few
@given(counts=COUNTS, rate_hz=RATES_HZ, padding=st.binary(max_size=20))
def test_any_wv_or_bb(tmp_path, counts, rate_hz, padding):
    tags = b"{COMMENT:a-1: #b}\n{EMPTYTAG-%d:#%b}" % (len(padding) + 1, padding)
    for path in write_wv(tmp_path / "a.wv", counts, rate_hz, tags), write_bb(tmp_path / "a.bb", counts, rate_hz):
        assert np.array_equal(pairs(load(path)) * 32768, counts) and info_of(path).sample_rate_hz == rate_hz


@few
@given(
    counts=arrays("i1", st.tuples(st.integers(1, 9), st.integers(1, 3), st.just(2))),
    kind=st.sampled_from(["int8", "int16", "int32", "float32", "float64"]),
    volts=st.floats(1e-6, 10),
)
def test_any_iq_tar_is_read_in_volts(tmp_path, counts, kind, volts):
    n_samples, n_channels, _ = counts.shape
    fields = {"Samples": n_samples, "NumberOfChannels": n_channels, "ScalingFactor": volts, "Clock": "3.2e+007"}
    path = write_iq_tar(tmp_path / "a.iq.tar", counts.astype(kind), Format="complex", DataType=kind, **fields)
    assert np.allclose(pairs(load(path, iq_channel=n_channels - 1)), counts[:, -1] * volts, rtol=1e-6, atol=0)
    assert info_of(path, iq_channel=0).sample_rate_hz == 32e6


def test_a_polar_iq_tar_and_its_frequency(tmp_path):
    tuning = '<RohdeSchwarz><CenterFrequency unit="Hz">5.18e9</CenterFrequency></RohdeSchwarz>'
    fields = {"Format": "polar", "DataType": "float64", "ScalingFactor": 2, "UserData": tuning}
    path = write_iq_tar(tmp_path / "a.iq.tar", np.c_[abs(X), np.angle(X)].astype(float), **fields)
    assert np.allclose(load(path), 2 * X, atol=1e-6) and info_of(path).frequency_hz == 5.18e9


def test_the_makers_own_files(shared):
    for name, rate_hz in (("rs.wv", 100e6), ("rs.iq.tar", 10e3)):
        path = shared / "recordings" / "forms" / name
        assert np.allclose(load(path), [0.2 + 0.4j, 0.6 + 0.8j], atol=1e-4) and info_of(path).sample_rate_hz == rate_hz


def test_what_is_not_known_of_a_format_is_not_guessed(tmp_path):
    path = write_bb(tmp_path / "a.bb", X, 1e6, code=1)
    with pytest.raises(MissingOption, match=r"type code 1.*--format cf32_le"):
        load(path)
    assert np.array_equal(load(path, format="cf32_le"), X)
    with pytest.raises(TestbedError, match="more than its 200 samples"):
        load(write_bb(tmp_path / "a.bb", X, 1e6))
    with pytest.raises(TestbedError, match="encrypted"):
        load(write_wv(tmp_path / "a.wv", np.zeros(2), 1e6, b"{WWAVEFORM-2:#x}"))


def test_cut_off_files_give_their_whole_samples(tmp_path):
    counts = (pairs(X) * 32768).astype("<i2")
    for path in write_wv(tmp_path / "a.wv", counts, 1e6), write_bb(tmp_path / "a.bb", counts, 1e6):
        os.truncate(path, path.stat().st_size - 3)
        assert np.array_equal(load(path), X[:-1]) and "199 of 200" in info_of(path).notes[0]


@few
@given(header=st.binary(min_size=1, max_size=99) | st.sampled_from([b"RIFF\0\0\0\0WAVE", b"1,2\n" * 2000]))
def test_any_header_can_be_skipped(tmp_path, header):
    (tmp_path / "a.dat").write_bytes(header + X.tobytes())
    assert np.array_equal(load(tmp_path / "a.dat", skip_bytes=len(header), format="cf32_le"), X)


def test_a_header_that_is_not_skipped_is_suspected(tmp_path):
    (tmp_path / "a.cf32").write_bytes(b"head" + X.tobytes())
    assert "--skip-bytes" in info_of(tmp_path / "a.cf32").notes[0]
    with pytest.raises(UsageError, match="leaves nothing"):
        load(tmp_path / "a.cf32", skip_bytes=1604)
