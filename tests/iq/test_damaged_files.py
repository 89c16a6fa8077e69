"""Whatever a file holds, it gives finite samples or one line that names a cause."""

import json
import shutil
import warnings

import numpy as np
import pytest
from foreign_files import FOREIGN, write_bb, write_iq_tar, write_wv
from hypothesis import given, settings
from hypothesis import strategies as st
from recording_helpers import noise, pairs, write_sigmf
from scipy.io import savemat, wavfile

from testbed.common.errors import TestbedError
from testbed.iq.facts import facts_of
from testbed.iq.open import open_sink, open_source
from testbed.iq.stream import StreamInfo

X = noise(40)


def opens_or_explains(path):
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning), open_source(path) as source:
            facts_of(source)
            blocks = list(source.blocks())
    except TestbedError as error:
        assert str(error) and "\n" not in str(error)
        return
    assert sum(len(block.samples) for block in blocks) == source.info.n_samples
    assert all(block.samples.dtype == np.complex64 and np.isfinite(block.samples).all() for block in blocks)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    for name in ("a.cf32", "a.npy", "a.sigmf", "a.sigmf-meta"):
        with open_sink(folder / name, StreamInfo(sample_rate_hz=1e6)) as sink:
            sink.write(X)
    (folder / "damaged.sigmf-data").write_bytes(X.tobytes())
    np.savez_compressed(folder / "a.npz", rx=X, fs=1e6)
    savemat(folder / "a.mat", {"rx": X, "s": {"fs": 1e6}})
    savemat(folder / "packed.mat", {"rx": X}, do_compression=True)
    wavfile.write(folder / "a.wav", 1000, pairs(X))
    np.savetxt(folder / "a.csv", pairs(X), "%g", ",", header="I,Q")
    for path in FOREIGN.iterdir():
        shutil.copy(path, folder)
    counts = (pairs(X) * 32768).astype("<i2")
    write_wv(folder / "a.wv", counts, 1e6)
    write_bb(folder / "a.bb", counts, 1e6)
    write_iq_tar(folder / "a.iq.tar", counts, Clock=1e6, Format="complex", DataType="int16", Samples=len(X))
    return folder


@pytest.mark.parametrize(
    "name", ["a.cf32", "a.npy", "a.npz", "a.sigmf", "a.sigmf-meta", "a.mat", "packed.mat", "a.wav", "a.csv"]
)
@settings(max_examples=60)
@given(edits=st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 255)), max_size=4), kept=st.floats(0, 2))
def test_changed_and_cut_off_files(folder, name, edits, kept):
    damage_and_open(folder, name, edits, kept)


@pytest.mark.parametrize("name", ["a.wv", "a.bb", "a.iq.tar", "inline.dat", "octave-text.mat"])
@settings(max_examples=30)
@given(edits=st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 255)), max_size=4), kept=st.floats(0, 2))
def test_changed_and_cut_off_files_of_instruments(folder, name, edits, kept):
    damage_and_open(folder, name, edits, kept)


def damage_and_open(folder, name, edits, kept):
    data = bytearray((folder / name).read_bytes())
    for place, value in edits:
        data[place % len(data)] = value
    path = folder / f"damaged{''.join((folder / name).suffixes)}"
    path.write_bytes(data[: round(kept * len(data))])
    opens_or_explains(path)


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-5, 50) | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["waveform", "name"]), inner),
    max_leaves=3,
)
GLOBAL_KEYS = [
    f"core:{key}" for key in ["datatype", "sample_rate", "num_channels", "offset", "trailing_bytes", "dataset", "hw"]
]
CAPTURE_KEYS = ["core:sample_start", "core:header_bytes", "core:frequency"]


@given(
    fields=st.dictionaries(
        st.sampled_from([*GLOBAL_KEYS, "testbed:version", "testbed:transmission"]), VALUES, max_size=2
    ),
    captures=st.lists(st.dictionaries(st.sampled_from(CAPTURE_KEYS), VALUES), max_size=3) | VALUES,
)
def test_any_metadata(folder, fields, captures):
    path = write_sigmf(folder / "odd", X.tobytes())
    path.write_text(json.dumps({"global": {"core:datatype": "cf32_le", **fields}, "captures": captures}))
    opens_or_explains(path)


@given(st.text('0123456789,,;.. \t\n\n\r+-eij"#(I', max_size=80))
def test_any_text(folder, text):
    (folder / "odd.txt").write_text(text)
    opens_or_explains(folder / "odd.txt")
