import csv
import json
import os
import shutil
import subprocess
import zlib
from dataclasses import replace

import numpy as np
import pytest
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st
from recording_helpers import Played, captures, noise, write_sigmf
from scipy.io import loadmat, whosmat

from testbed.common.errors import TestbedError, UsageError
from testbed.estimators.model import Estimate, Track
from testbed.estimators.score import ChannelGrid, Reference, Score
from testbed.export.array_files import save_arrays
from testbed.export.pcap import PcapFrames
from testbed.export.recorder import Recorder
from testbed.export.results import open_results
from testbed.iq.journal import Journal
from testbed.iq.open import open_source
from testbed.iq.resample import Resampled
from testbed.iq.stream import Block, SourceHealth
from testbed.link.report import BURST_HEADING, burst_row
from testbed.phy.catalogue import load_waveform
from testbed.phy.formats import Format
from testbed.receiver.results.burst import Burst

WIFI = load_waveform("wifi")
H = [noise(52, seed) for seed in range(3)]
ACK = bytes.fromhex("d4000000020000000007")
ACK += zlib.crc32(ACK).to_bytes(4, "little")
GOOD = Burst(2500, 1100, "data", 6, 14, 23.4, -1250.0, -20.0, fcs_ok=True, psdu=ACK, evm_db=-22.0)
BURSTS = [
    replace(
        GOOD,
        reference=Reference(ChannelGrid(H[0][None]), H[0], 1.0, 10**-4.5, "fcs"),
        scores={"ls": Score(Estimate(H[1]), nmse_db=-24.5, evm_db=-21.0), "csc:a=1,b=2": Score(reason="too short")},
    ),
    Burst(10_000, 2000, "ht", 6, 90, 20.0, 0.0, -20.0, format=Format("ht", 15, 2, 20)),
    replace(
        GOOD,
        start=25_000_025,
        rate_mbps=54,
        fcs_ok=False,
        psdu=ACK[:-1] + b"\0",
        scores={"late": Score(Estimate(H[2]))},
    ),
]


def source(waveform=WIFI):
    return Resampled.for_waveform(Played([], 25e6, frequency_hz=2.437e9, simulated=True), waveform)


def export(output, bursts=BURSTS):
    for burst in bursts:
        output.burst(burst)
    output.close()
    output.close()


@pytest.mark.parametrize("name", ["a.npz", "a.MAT"])
def test_arrays(tmp_path, name):
    export(open_results(tmp_path / name, source(), WIFI))
    saved = np.load(tmp_path / name) if name == "a.npz" else loadmat(tmp_path / name, squeeze_me=True, appendmat=False)
    assert (saved["version"], saved["sample_rate_hz"], saved["simulated"], saved["waveform"]) == (1, 25e6, 1, "wifi")
    assert load_waveform(json.loads(str(saved["description"]))).n_used == 52
    assert list(saved["estimators"]) == ["ls", "csc:a=1,b=2", "late"]
    assert list(saved["start"]) == [2500, 10_000, 25_000_025] and list(saved["is_ht"]) == [0, 1, 0]
    assert list(saved["carriers"][[0, 25, 26, 51]]) == [-26, -1, 1, 26]
    assert np.array_equal(saved["fcs_ok"], [1, np.nan, 0], equal_nan=True)
    assert (saved["nmse_db"][0, 0], saved["estimator_evm_db"][0, 0], saved["evm_db"][0]) == (-24.5, -21, -22)
    channel = saved["channel"]
    assert np.array_equal([saved["reference"][0], channel[0, 0], channel[2, 2]], H)
    assert np.isnan(channel).all(axis=2).tolist() == [[0, 1, 1], [1, 1, 1], [1, 1, 0]]
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(("name", "first"), [("a.npz", 0), ("a.mat", 1)])
def test_traces_say_where_they_belong(tmp_path, name, first):
    track = Track(np.array([2, 12]), np.array([[2, 12], [12, 22]]), np.array(H[:2]))
    gain = noise(3 * 64).reshape(3, 64)
    scores = {
        "tracking": Score(Estimate(H[0], track), trace_nmse_db=np.array([-20.0, -30.0])),
        "fading": Score(Estimate(H[0], gain=gain)),
    }
    export(open_results(tmp_path / name, source(), WIFI), [GOOD, replace(GOOD, scores=scores)])
    saved = loadmat(tmp_path / name, squeeze_me=True) if first else np.load(tmp_path / name)
    assert np.array_equal(saved["track"], H[:2]) and np.array_equal(saved["gain"], gain)
    assert (list(saved["track_symbol"]), list(saved["track_nmse_db"])) == ([2, 12], [-20, -30])
    assert (list(saved["track_estimator"]), list(saved["gain_estimator"])) == ([first] * 2, [first + 1] * 3)
    assert list(saved["gain_burst"]) == [first + 1] * 3 and np.isnan(saved["gain_nmse_db"]).all()


def test_arrays_of_no_bursts_and_of_many(tmp_path):
    export(open_results(tmp_path / "a.mat", source(), WIFI), [])
    assert loadmat(tmp_path / "a.mat")["channel"].shape == (0, 0, 52)
    export(open_results(tmp_path / "a.npz", source(), WIFI), [replace(BURSTS[0], start=n) for n in range(3000)])
    saved = np.load(tmp_path / "a.npz")
    assert saved["start"].tolist() == list(range(3000)) and (saved["channel"][0] == H[1]).all()


def test_results_too_large_for_matlab_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.export.mat_file.MAX_BYTES", 100)
    with pytest.raises(TestbedError, match=r"a\.mat\.npz"):
        export(open_results(tmp_path / "a.mat", source(), WIFI))
    assert np.load(tmp_path / "a.mat.npz")["channel"].shape == (3, 3, 52)


def test_matlab_gets_a_mask_and_text_that_octave_reads_whole(tmp_path):
    names = ["Küche", "信道", "📡", ""]
    burst = replace(GOOD, scores=dict.fromkeys(names, Score()))
    export(open_results(tmp_path / "a.mat", source(), WIFI), [burst, *BURSTS[1:2], replace(GOOD, fcs_ok=False)])
    saved = loadmat(tmp_path / "a.mat")
    assert ["".join(cell) for cell in saved["estimators"].ravel()] == names
    assert ("is_good", (3, 1), "logical") in whosmat(tmp_path / "a.mat") and list(saved["is_good"].ravel()) == [1, 0, 0]
    assert "Küche".encode("utf-16-le") in (tmp_path / "a.mat").read_bytes()  # Octave cuts UTF-8 short


@settings(max_examples=15)
@given(part=st.sampled_from(["bursts", "scores-0", "estimators"]), kept=st.floats(0, 1))
def test_a_journal_that_is_cut_anywhere_gives_no_wrong_value(tmp_path_factory, part, kept):
    path = tmp_path_factory.mktemp("cut") / "a.npz"
    output = open_results(path, source(), WIFI)
    for start in range(4):
        output.burst(replace(BURSTS[0], start=start, pdu_ok=[True, False]))
    output.flush()
    journal = Journal(path.with_name("b.npz"))
    shutil.copytree(Journal(path).folder, journal.folder)
    output.close()
    os.truncate(journal.path(part), round(kept * journal.path(part).stat().st_size))
    count = save_arrays(journal, journal.target)
    saved = np.load(journal.target)
    assert list(saved["start"]) == list(range(count)) and list(saved["pdu_burst"]) == sorted([*range(count)] * 2)
    assert all(np.array_equal(row, H[1]) or np.isnan(row).all() for row in saved["channel"][:1].reshape(-1, 52))


def test_the_cells_of_a_listed_burst_never_join():
    burst = replace(GOOD, rate_mbps=650 / 9, length=1_234_567, number=2**32 - 1, cfo_hz=-1e12)
    assert burst_row(burst).split()[:5] == ["2500", "72.22", "1234567", "good", "4294967295"]
    assert len(burst_row(burst).split()) == 9 and len(burst_row(GOOD)) == len(BURST_HEADING)


@pytest.mark.parametrize(
    ("first", "date"), [(0, "2026-01-02T03:04:05.123456789Z"), (50, "2026-01-02T03:04:05.123457Z")]
)
def test_a_copy_keeps_dates_and_other_peoples_annotations(tmp_path, first, date):
    dates = ["2026-01-02T03:04:05.123456789Z", "2026-01-02T04:00:00Z"]
    parts = [{"core:sample_start": 4000 * index, "core:datetime": each} for index, each in enumerate(dates)]
    extension = {"name": "lab", "version": "1.0.0", "optional": True}
    path = write_sigmf(tmp_path / "a", noise(8000), captures=parts, sample_rate=40e6, extensions=[extension])
    edges = {"core:freq_lower_edge": 1e6, "core:freq_upper_edge": 3e6}
    annotations = [
        {"core:sample_start": 5000, "core:sample_count": 9000, "lab:note": "door opens"},
        {"core:sample_start": 1000, "core:sample_count": 400, "core:label": "oven", **edges},
        {"core:sample_start": 2500, "core:generator": "testbed"},
    ]
    path.write_text(json.dumps(json.loads(path.read_text()) | {"annotations": annotations}))
    with Resampled.for_waveform(open_source(path), WIFI, shift_hz=1e6) as heard:
        heard.seek(first)
        recorder = Recorder(tmp_path / "b", heard, WIFI)
        for block in heard.blocks():
            recorder.block(block)
        export(recorder, [GOOD])
    sigmf.fromfile(tmp_path / "b.sigmf-meta").validate()
    copy = json.loads((tmp_path / "b.sigmf-meta").read_text())
    assert [capture["core:datetime"] for capture in copy["captures"]] == [date, dates[1]]
    oven, ours, door = copy["annotations"]
    moved = {"core:freq_lower_edge": 0, "core:freq_upper_edge": 2e6}
    assert oven == {"core:sample_start": 500 - first // 2, "core:sample_count": 200, "core:label": "oven", **moved}
    assert door == {"core:sample_start": 2500 - first // 2, "core:sample_count": 1500, "lab:note": "door opens"}
    assert ours["core:label"] == "6 Mb/s 14 B" and extension in copy["global"]["core:extensions"]


def rows_of(path, **dialect):
    with path.open(newline="") as file:
        return list(csv.DictReader(file, **dialect))


def test_csv_is_whole_before_it_is_closed(tmp_path):
    output = open_results(tmp_path / "a.csv", source(), WIFI)
    for burst in BURSTS:
        output.burst(burst)
    ls, csc, reference, ht, late = rows_of(tmp_path / "a.csv")
    output.close()
    assert (ls["version"], ls["cfo_hz"], ls["nmse_db"], ls["fcs_ok"], late["fcs_ok"]) == (
        "1",
        "-1250",
        "-24.5",
        "1",
        "0",
    )
    assert (csc["estimator"], csc["reason"], csc["re_1"], ht["kind"]) == ("csc:a=1,b=2", "too short", "", "ht")
    assert complex(float(ls["re_m26"]), float(ls["im_m26"])) == H[1][0] and float(reference["im_26"]) == H[0][-1].imag


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+2", "@A1", "\t=1", "\r=1", " =1", "a;=1", 'a;"=1'])
def test_text_in_a_csv_is_never_a_formula(tmp_path, text):
    named = source()
    named.info = replace(named.info, name=text)
    export(
        open_results(tmp_path / "a.csv", named, replace(WIFI, name=text)),
        [replace(GOOD, scores={text: Score(reason=text)})],
    )
    (row,) = rows_of(tmp_path / "a.csv")
    for column in ("source", "waveform", "estimator", "reason"):
        assert "1" in row[column]
        assert not any(part.lstrip('\t\r "').startswith(tuple("=+-@")) for part in row[column].split(";"))


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.csv", "a.pcap"])
def test_exports_do_not_overwrite(tmp_path, name):
    build = PcapFrames if name == "a.pcap" else open_results
    (tmp_path / name).write_text("mine")
    with pytest.raises(UsageError, match="--force"):
        build(tmp_path / name, source(), WIFI)
    with pytest.raises(UsageError, match="is the input"):
        build(tmp_path / name, source(), WIFI, True, [tmp_path / name])
    assert (tmp_path / name).read_text() == "mine"


def test_what_cannot_be_exported(tmp_path):
    with pytest.raises(UsageError, match=r"\.npz, \.mat or \.csv"):
        open_results(tmp_path / "a.xlsx", source(), WIFI)
    with pytest.raises(UsageError, match=r"no 802\.11 frames"):
        PcapFrames(tmp_path / "a.pcap", source(), replace(WIFI, framing="raw"))


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
@pytest.mark.parametrize(
    ("bandwidth_hz", "expected"),
    [
        (
            20e6,
            [
                "0.000100000,120,6,2437,0,23,0,1,02:00:00:00:00:07,",
                "1.000001000,1000021,54,2437,0,23,1,0,02:00:00:00:00:07,",
            ],
        ),
        (
            5e6,
            [
                "0.000100000,180,1.5,2437,1,23,0,1,02:00:00:00:00:07,",
                "1.000001000,1000081,13.5,2437,1,23,1,0,02:00:00:00:00:07,",
            ],
        ),
        (
            1e6,
            [
                "0.000100000,500,,2437,0,23,0,1,02:00:00:00:00:07,",
                "1.000001000,1000401,,2437,0,23,1,0,02:00:00:00:00:07,",
            ],
        ),
    ],
)
def test_wireshark_reads_the_pcap(tmp_path, bandwidth_hz, expected):
    waveform = load_waveform("wifi", bandwidth=bandwidth_hz)
    export(PcapFrames(tmp_path / "a.pcap", source(waveform), waveform))
    radiotap = ["mactime", "datarate", "channel.freq", "channel.flags.quarter", "db_antsignal", "flags.badfcs"]
    fields = ["frame.time_epoch", *(f"radiotap.{name}" for name in radiotap), "wlan.fcs.status", "wlan.ra", "_ws.short"]
    command = ["tshark", "-n", "-r", tmp_path / "a.pcap", "-o", "wlan.check_checksum:TRUE", "-Tfields", "-Eseparator=,"]
    shown = subprocess.run([*command, *(f"-e{field}" for field in fields)], capture_output=True, text=True, check=True)
    assert shown.stdout.replace("True", "1").replace("False", "0").splitlines() == expected


def test_bursts_are_annotated_where_they_lie_in_the_recording(tmp_path):
    radio = source()
    recorder = Recorder(tmp_path / "a", radio, WIFI)
    samples = noise(2000)
    recorder.block(Block(samples, 2000, step=1.25))
    recorder.burst(replace(GOOD, start=100))  # before the recording began
    radio.source.health = lambda: SourceHealth(frequency_hz=5.18e9)
    recorder.block(Block(samples[:0], 9000, gap=True))
    recorder.block(Block(samples, 10_000, step=1.25))
    export(recorder, BURSTS[:2])
    recording = sigmf.fromfile(tmp_path / "a.sigmf-meta")
    recording.validate()
    first, second = recording.get_annotations()
    assert (first["core:sample_start"], first["core:sample_count"], first["core:label"]) == (400, 880, "6 Mb/s 14 B")
    assert (first["core:freq_lower_edge"], first["core:freq_upper_edge"]) == (2_428_717_500, 2_445_280_000)
    assert (second["core:sample_start"], second["core:sample_count"], second["core:label"]) == (2000, 1600, "802.11n")
    assert [capture["core:frequency"] for capture in recording.get_captures()] == [2.437e9, 5.18e9]
    assert np.array_equal(captures(tmp_path / "a"), [samples, samples])
