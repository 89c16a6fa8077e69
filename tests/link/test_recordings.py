"""Recordings through the whole receiver."""

import json

import numpy as np
import pytest
from recording_helpers import noise, pairs, write_sigmf
from scipy.signal import resample_poly

from testbed.iq.facts import facts_of
from testbed.iq.hints import no_bursts_hint
from testbed.iq.open import SourceOptions, open_sink, open_source
from testbed.iq.resample import Resampled
from testbed.iq.stream import StreamInfo
from testbed.phy.catalogue import load_waveform
from testbed.phy.modulation import transmit
from testbed.phy.pattern import pattern_psdu
from testbed.receiver.receiver import Receiver
from testbed.receiver.settings import ReceiverSettings

WIFI = load_waveform("wifi")
PSDUS = [pattern_psdu(WIFI, 300, 0, number) for number in range(3)]
FRAMES = [0.1 * transmit(WIFI, WIFI.mode(54), psdu, 93) for psdu in PSDUS]
PERIOD = len(FRAMES[0]) + 500
# The first frame starts the file, and the last one ends it.
AIR = np.concatenate([np.r_[frame, np.zeros(500)] for frame in FRAMES])[:-500]
AIR = (AIR + 0.005 * noise(len(AIR))).astype(np.complex64)


def bursts_in(blocks):
    receiver = Receiver(ReceiverSettings(WIFI))
    bursts = [burst for block in blocks for burst in receiver.feed(block)] + receiver.flush()
    return [burst for burst in bursts if burst.fcs_ok]


def replay(path, block_samples=1 << 16, shift_hz=0, swap_iq=False, **options):
    with Resampled.for_waveform(open_source(path, SourceOptions(**options)), WIFI, shift_hz, swap_iq) as source:
        source.source.block_samples = block_samples
        return bursts_in(source.blocks())


def hint(path, **options):
    return no_bursts_hint(path, SourceOptions(**options), WIFI, lambda blocks: len(bursts_in(blocks)))


def recorded(path, up=1, down=1, shift_hz=0.0, swap=False):
    samples = resample_poly(AIR, up, down, window=("kaiser", 5)) if up != down else AIR
    samples = samples * np.exp(2j * np.pi * shift_hz / (20e6 * up / down) * np.arange(len(samples)))
    (1j * samples.conj() if swap else samples).astype("<c8").tofile(path)
    return path


@pytest.mark.parametrize("block_samples", [97, 1 << 16])
def test_a_fast_shifted_mirrored_recording_gives_every_frame_at_its_place(tmp_path, block_samples):
    path = recorded(tmp_path / "a.cf32", 384, 125, -12e6, swap=True)
    bursts = replay(path, block_samples, -12e6, True, sample_rate_hz=61.44e6)
    assert [burst.psdu for burst in bursts] == PSDUS
    assert [burst.start for burst in bursts] == pytest.approx(3.072 * PERIOD * np.arange(3), abs=4)


def test_replay_is_the_same_for_any_block_size(tmp_path):
    path = recorded(tmp_path / "a.cf32", 5, 4)
    runs = [
        [(b.start, b.psdu, b.snr_db) for b in replay(path, size, sample_rate_hz=25e6)] for size in (61, 1000, 1 << 16)
    ]
    assert runs[0] == runs[1] == runs[2] and len(runs[0]) == 3


def test_no_burst_spans_a_recorded_gap(tmp_path):
    with open_sink(tmp_path / "a", StreamInfo(sample_rate_hz=20e6)) as sink:
        sink.write(AIR[: PERIOD + 700])
        sink.write(AIR[PERIOD + 700 :], gap=True)
    assert [burst.psdu for burst in replay(tmp_path / "a")] == PSDUS[::2]


def test_nan_costs_only_the_bursts_that_it_hits(tmp_path):
    samples = AIR.copy()
    samples[PERIOD - 300 : PERIOD + 800] = np.nan
    samples.tofile(tmp_path / "a.cf32")
    assert [burst.psdu for burst in replay(tmp_path / "a.cf32")] == PSDUS[::2]


def test_a_burst_cut_by_the_end_costs_only_itself(tmp_path):
    for n_kept in (10, 200, 390, len(FRAMES[2]) - 100):
        AIR[: 2 * PERIOD + n_kept].tofile(tmp_path / "a.cf32")
        assert [burst.psdu for burst in replay(tmp_path / "a.cf32")] == PSDUS[:2]


@pytest.mark.parametrize("n_after", [0, 120_000])
def test_a_false_header_that_claims_4095_bytes_hides_no_burst(tmp_path, n_after):
    header = 0.1 * transmit(WIFI, WIFI.mode(6), bytes(4095))[:400]
    np.r_[header, AIR, 0.005 * noise(n_after)].astype("<c8").tofile(tmp_path / "a.cf32")
    assert [burst.psdu for burst in replay(tmp_path / "a.cf32")] == PSDUS


def test_of_overlapping_bursts_the_strong_ones_come_through(tmp_path):
    weak = 0.003 * transmit(WIFI, WIFI.mode(54), pattern_psdu(WIFI, 2000, 0, 9))
    samples = np.r_[np.zeros(1000), AIR, np.zeros(len(weak))]
    samples[: len(weak)] += weak
    samples.astype("<c8").tofile(tmp_path / "a.cf32")
    assert [burst.psdu for burst in replay(tmp_path / "a.cf32")] == PSDUS


@pytest.mark.parametrize("scale", [1e-12, 2.0**31])
def test_any_level_decodes(tmp_path, scale):
    (AIR * np.float32(scale)).tofile(tmp_path / "a.cf32")
    assert [burst.psdu for burst in replay(tmp_path / "a.cf32")] == PSDUS


def test_a_plutos_counts_decode_at_any_stored_scale_and_the_scale_is_stated(tmp_path):
    counts = (pairs(AIR) * 2048).round()
    path = write_sigmf(tmp_path / "a", counts.astype("<i2").tobytes(), "ci16_le")
    np.save(tmp_path / "a.npy", counts @ [1, 1j])
    scaled, unscaled = replay(path), replay(tmp_path / "a.npy")
    assert [burst.psdu for burst in scaled] == [burst.psdu for burst in unscaled] == PSDUS
    assert scaled[0].level_dbfs == pytest.approx(-20 - 24.1, abs=0.3)
    for file, stated in ((path, "ci16_le, full scale 32768"), (tmp_path / "a.npy", "cf64_le, values as stored")):
        with open_source(file) as source:
            assert dict(facts_of(source))["type"] == stated


@pytest.mark.parametrize(
    ("up", "down", "shift_hz", "swap", "flags"),
    [
        (5, 4, 0, False, "--sample-rate 25M"),
        (192, 125, 0, False, "--sample-rate 30.72M"),
        (7, 4, 0, False, "--sample-rate 35M"),
        (1, 1, 0, True, "--swap-iq (the spectrum is mirrored)"),
        (2, 1, 5e6, False, "--sample-rate 40M --shift 5M"),
        (5, 1, -20e6, True, "--sample-rate 100M --shift -20M --swap-iq (the spectrum is mirrored)"),
    ],
)
def test_the_hint_names_flags_that_work(tmp_path, up, down, shift_hz, swap, flags):
    path = recorded(tmp_path / "a.cf32", up, down, shift_hz, swap)
    assert not replay(path)
    assert hint(path) == f"bursts decode with {flags}"


def test_the_hint_finds_a_wrong_type_or_a_wrong_stated_rate(tmp_path):
    assert hint(recorded(tmp_path / "a.ci16")) == "bursts decode with --format cf32_le"
    assert hint(write_sigmf(tmp_path / "b", AIR.tobytes(), sample_rate=40e6)) == "bursts decode with --sample-rate 20M"


def test_the_hint_finds_a_type_and_a_rate_that_are_both_wrong(tmp_path):
    assert hint(recorded(tmp_path / "a.ci16", 5, 4)) == "bursts decode with --format cf32_le --sample-rate 25M"


def test_the_hint_claims_nothing_of_what_it_did_not_see(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.iq.survey._N_EXCERPTS", 2)
    np.zeros(1 << 16, np.complex64).tofile(tmp_path / "a.cf32")
    assert hint(tmp_path / "a.cf32") == "every sample of the recording (judging by 25% of it) is 0"


def test_the_hint_when_nothing_works(tmp_path):
    for samples, words in (
        (np.zeros(5000), "every sample of the recording is 0"),
        (np.full(5000, np.nan), "not a usable number"),
        (noise(50_000), "noise alone"),
        (
            resample_poly(noise(5000), 4, 1),
            "MHz wide around 0 Hz, and wifi is 17 MHz wide; if it is wifi, its rate is roughly",
        ),
    ):
        samples.astype("<c8").tofile(tmp_path / "a.cf32")
        assert words in hint(tmp_path / "a.cf32")
    assert hint("tcp://127.0.0.1:1") is None


def test_rx_says_which_rate_it_assumed_and_points_to_the_flag(tmp_path, run_testbed):
    done = run_testbed("rx", recorded(tmp_path / "a.cf32", 5, 4), "--jsonl", "-")
    assert "states no sample rate" in done.stderr and "--sample-rate 25M" in done.stderr


def test_rx_writes_every_export(tmp_path, run_testbed):
    path = recorded(tmp_path / "in.cf32", 2, 1)
    outputs = ["--export", "a.npz", "--export", "a.csv", "--pcap", "a.pcap", "--record", "a", "--jsonl", "a.jsonl"]
    run_testbed("rx", path, "--sample-rate", "40M", "-e", "ls", *outputs, cwd=tmp_path)
    lines = [json.loads(line) for line in (tmp_path / "a.jsonl").read_text().splitlines()]
    saved = np.load(tmp_path / "a.npz")
    assert saved["start"].tolist() == [line["start"] for line in lines]
    assert np.allclose(
        saved["channel"][0], np.array([line["estimates"]["ls"]["channel"] for line in lines]) @ [1, 1j], rtol=1e-4
    )
    assert all(psdu in (tmp_path / "a.pcap").read_bytes() for psdu in PSDUS)
    marked = [note["core:sample_start"] for note in json.loads((tmp_path / "a.sigmf-meta").read_text())["annotations"]]
    assert marked == pytest.approx([burst.start for burst in replay(tmp_path / "a")], abs=1) and len(marked) == 3


def test_info(tmp_path, run_testbed):
    path = recorded(tmp_path / "a.sigmf-data", 2, 1, 5e6)
    write_sigmf(tmp_path / "a", path.read_bytes(), sample_rate=40e6, description="two\nlines\x1b")
    shown = dict(line.split("  ", 1) for line in run_testbed("info", tmp_path / "a").stdout.splitlines())
    shown = {label: text.strip() for label, text in shown.items()}
    assert (shown["sample rate"], shown["description"]) == ("40 MS/s", "two lines")
    assert shown["spectrum"] in (f"about {width} MHz wide, 5 MHz from the centre" for width in (16, 17))
