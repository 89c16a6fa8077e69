import json
from pathlib import Path

import numpy as np
import pytest
from recording_helpers import write_sigmf
from scipy.signal import resample_poly

PROMISED_KEYS = {"start", "kind", "rate_mbps", "length", "fcs_ok", "psdu", "snr_db", "cfo_hz", "clock_ppm", "evm_db"}


def rows_of(summary):
    """The closing summary's labelled rows."""
    return {line[:13].strip(): line[13:] for line in summary.splitlines()}


def timeless(bursts):
    for burst in bursts:
        for entry in burst["estimates"].values():
            del entry["seconds"]
    return bursts


def test_json_lines_measure_what_was_sent(command):
    command("tx --to a --bursts 4 --rate 24 --length 1500 --snr 25 --cfo 80k --clock-ppm 30 --gap 100us")
    bursts = command("rx a --jsonl -").bursts
    assert [burst["number"] for burst in bursts] == [0, 1, 2, 3]
    for burst in bursts:
        assert set(burst) >= PROMISED_KEYS
        assert (burst["kind"], burst["rate_mbps"], burst["length"], burst["fcs_ok"]) == ("data", 24, 1500, True)
        assert (burst["version"], burst["simulated"], burst["sample_rate_hz"]) == (1, True, 20e6)
        assert len(bytes.fromhex(burst["psdu"])) == 1500 and burst["estimates"] == {}
        assert burst["snr_db"] == pytest.approx(25, abs=1)
        assert burst["cfo_hz"] == pytest.approx(80e3, abs=100)
        assert burst["clock_ppm"] == pytest.approx(30, abs=4)


def test_estimates_are_keyed_as_typed_and_run_lowest_carrier_first(command):
    command("tx --to a --bursts 1 --channel taps:1,0.5j --snr 40")
    tracker = "LS-dft+pd:window=50,every=25"
    (burst,) = command(f"rx a -e ls -e {tracker} -e fading-tone --jsonl -").bursts
    trained, tracked, declined = (burst["estimates"][name] for name in ("ls", tracker, "fading-tone"))
    carriers = np.r_[-26:0, 1:27]
    size = np.linalg.norm(trained["channel"], axis=1)
    assert np.corrcoef(size, abs(1 + 0.5j * np.exp(-2j * np.pi * carriers / 64)))[0, 1] > 0.999
    error = np.subtract(trained["channel"], burst["reference"]["channel"])
    nmse = np.sum(error**2) / np.sum(np.square(burst["reference"]["channel"]))
    assert trained["nmse_db"] == pytest.approx(10 * np.log10(nmse), abs=0.01)
    assert trained["ber"] == 0 and trained["seconds"] > 0 and trained["trace"] is None
    trace = tracked["trace"]
    assert np.shape(trace["channel"]) == (len(trace["symbol"]), 52, 2) and len(trace["nmse_db"]) > 3
    assert declined["channel"] is None and "pilot tone" in declined["reason"]


def test_a_fading_method_traces_its_gain(command):
    command("tx --to a --waveform fading-pilots --bursts 1 --snr 35")
    (burst,) = command("rx a -e fading-ls --jsonl -").bursts
    trace = burst["estimates"]["fading-ls"]["trace"]
    assert np.shape(trace["gain"])[::2] == (len(trace["nmse_db"]), 2)


def test_a_burst_whose_fcs_fails_is_still_scored(command):
    command("tx --to a --bursts 3 --rate 54 --snr 15")
    done = command("rx a -e ls --jsonl -")
    assert [burst["fcs_ok"] for burst in done.bursts] == [False] * 3
    assert all(burst["bit_errors"] > 0 and burst["estimates"]["ls"]["nmse_db"] < -15 for burst in done.bursts)
    n_errors = sum(burst["bit_errors"] for burst in done.bursts)
    assert rows_of(done.err)["bit errors"].startswith(f"{n_errors:,} in 24,000 bits")
    assert "check sums fail" in done.err


def test_an_80211n_frame_has_every_key(command, shared):
    done = command("rx --format ci16_le -e ls --jsonl -", shared / "recordings/usrp/air-11n-26.dat")
    skipped = [burst for burst in done.bursts if burst["kind"] == "ht"]
    assert skipped and f"{len(skipped)} skipped as 802.11n" in done.err
    for burst in skipped:
        assert set(burst) >= PROMISED_KEYS and burst["psdu"] is None and not burst["simulated"]
        assert len(burst["estimates"]["ls"]["channel"]) == 52 and burst["estimates"]["ls"]["nmse_db"] is None
        assert (burst["mcs"], burst["streams"], burst["width_mhz"]) in [(3, 1, 20), (14, 2, 20), (15, 2, 20)]
    assert "wifi-n also demodulates the format of 5 skipped frames" in done.err


def test_a_faint_recording_keeps_the_digits_of_its_channel(command):
    command("tx --to loud.cf32 --bursts 1 --snr 30")
    (np.fromfile("loud.cf32", np.complex64) * np.float32(2**-30)).tofile("faint.cf32")
    loud, faint = (command(f"rx {name}.cf32 -e ls --jsonl -").bursts[0] for name in ("loud", "faint"))
    scaled = np.multiply(faint["estimates"]["ls"]["channel"], 2**30)
    assert scaled == pytest.approx(np.array(loud["estimates"]["ls"]["channel"]), abs=1e-5)


def test_the_summary_says_where_each_burst_was_lost(command, rng):
    command("tx --to a.cf32 --bursts 8 --rate 6 --length 100 --snr 30")
    starts = [burst["start"] for burst in command("rx a.cf32 --jsonl -").bursts]
    samples = np.fromfile("a.cf32", np.complex64)
    noise = 0.1 * rng.standard_normal(4000, np.float32).view(np.complex64)
    samples[starts[1] : starts[2] - 100] = 0
    samples[starts[3] + 320 :][:80] = noise[:80]
    samples[starts[5] + 1000 :][:500] = noise[:500]
    samples[: starts[7] + 1000].tofile("b.cf32")
    rows = rows_of(command("rx b.cf32").err)
    assert rows["detected"] == "7" and rows["missing"].startswith("2 test bursts")
    assert rows["header read"] == "5 (1 cut off by a gap or the end, 1 with a bad header)"
    assert rows["FCS good"] == "4 (1 failed)"


def test_bursts_and_seconds_stop_early_with_counts_that_match(command):
    command("tx --to a --bursts 40 --length 50 --snr 30")
    done = command("rx a --bursts 3 --jsonl -")
    assert len(done.bursts) == 3
    assert [rows_of(done.err)[stage] for stage in ("detected", "header read", "FCS good")] == ["3"] * 3
    whole = [burst for burst in command("rx a --jsonl -").bursts if burst["start"] + burst["n_samples"] <= 10_000]
    assert command("rx a --seconds 0.0005 --jsonl -").bursts == whole


def test_list_prints_a_row_a_burst_and_quiet_prints_no_notes(command):
    command("tx --to a --bursts 3 --rate 9 --length 60 --snr 30")
    done = command("rx a --list --quiet")
    assert [row.split()[1:5] for row in done.out.splitlines()[1:]] == [["9", "60", "good", str(n)] for n in range(3)]
    assert done.err == ""


@pytest.mark.parametrize("flags", ["--waveform hiperlan2 --rate 27 --length 108 --seed 7", "--bandwidth 5M --seed 7"])
def test_a_recording_of_a_run_replays_with_no_flags(command, flags):
    command(f"tx --to a.cf32 {flags} --bursts 3 --channel hiperlan2-a --snr 28")
    first = command(f"rx a.cf32 {flags} -e ls --record b --jsonl -").bursts
    assert [burst["number"] for burst in first] == [0, 1, 2]
    assert timeless(command("rx b -e ls --jsonl -").bursts) == timeless(first)


def test_naming_the_stored_preset_keeps_the_stored_bandwidth(command):
    command("tx --to a --bandwidth 10M --bursts 1")
    assert command("rx a --waveform wifi --jsonl -").bursts[0]["fcs_ok"]


def test_all_outputs_at_once(command):
    command("tx --to a --bursts 3 --length 60 --snr 30")
    command("rx a -e ls --jsonl b.jsonl --pcap b.pcap --record b --export b.npz --export b.csv")
    lines = [json.loads(line) for line in Path("b.jsonl").read_text().splitlines()]
    starts = [line["start"] for line in lines]
    assert len(starts) == 3 and np.load("b.npz")["start"].tolist() == starts
    assert [note["core:sample_start"] for note in json.loads(Path("b.sigmf-meta").read_text())["annotations"]] == starts
    assert all(bytes.fromhex(line["psdu"]) in Path("b.pcap").read_bytes() for line in lines)
    assert Path("b.csv").read_text().count(",ls,") == 3


def test_the_equaliser_and_the_decoding_estimator_can_be_chosen(command):
    def evm_db(flags):
        return command(f"rx a --jsonl - {flags}").bursts[0]["evm_db"]

    command("tx --to a --waveform wifi-zp --rate 6 --length 300 --bursts 1 --channel taps:1,0.98 --cfo 1k --snr 30")
    assert evm_db("--equaliser mmse") != evm_db("--equaliser overlap-add")
    assert evm_db("--decode-with ls") > evm_db("--decode-with ls+dd") + 0.5
    assert "fading-tone cannot decode the bursts" in command("rx a --decode-with fading-tone").err


def test_a_reference_scores_bursts_that_carry_no_check_sum(command, rng):
    Path("mine.bin").write_bytes(rng.bytes(200))
    flags = "--waveform wifi:code=none,header=false,framing=raw --length 200 --payload mine.bin"
    command(f"tx --to sent.cf32 {flags}")
    command(f"tx --to heard {flags} --bursts 2 --snr 25")
    unknown = command("rx heard -e ls --jsonl -")
    assert unknown.bursts[0]["estimates"]["ls"]["nmse_db"] is None and "--reference" in unknown.err
    bursts = command("rx heard -e ls --jsonl - --reference sent.cf32").bursts
    assert [(burst["bit_errors"], burst["reference"]["origin"]) for burst in bursts] == [(0, "file")] * 2


def test_decode_with_reads_the_reference_too_if_the_waveforms_own_choice_cannot(command):
    command("tx --to u --waveform wifi:training.symbols=0,decode_with=lmmse --snr 40 --bursts 2")
    bursts = command("rx u --decode-with pilot-wiener --reference u --jsonl -").bursts
    assert [burst["fcs_ok"] for burst in bursts] == [True, True]


def test_a_file_that_yields_nothing_gets_the_flag_that_would_work(command):
    command("tx --to a.cf32 --bursts 2 --snr 30")
    np.fromfile("a.cf32", np.complex64).conj().tofile("mirrored.cf32")
    done = command("rx mirrored.cf32")
    assert "states no sample rate" in done.err and "decode with --swap-iq" in done.err


def test_notes_that_arise_while_reading_are_printed_once(command):
    command("tx --to a.cf32 --bursts 12 --snr 30")
    samples = np.fromfile("a.cf32", np.complex64)
    samples[[100_000, 150_000]] = np.nan
    samples.tofile("a.cf32")
    assert command("rx a.cf32").err.count("NaN") == 1


UNCHECKED = "--waveform wifi:code=none,header=false,framing=raw,constellation=bpsk --length 200"


def test_a_reference_may_be_another_variable_of_the_same_file(command):
    command(f"tx --to sent.npy {UNCHECKED} --seed 9")
    command(f"tx --to heard.npy {UNCHECKED} --seed 9 --snr 3")
    np.savez("both.npz", tx=np.load("sent.npy"), rx=np.load("heard.npy"))
    line = f"rx both.npz --variable rx {UNCHECKED} --jsonl -"
    errors = [burst["bit_errors"] for burst in command(f"{line} --reference both.npz:tx").bursts]
    assert errors == [burst["bit_errors"] for burst in command(f"{line} --seed 9").bursts]
    assert min(errors) > 0
    for itself in ("both.npz", "both.npz:rx"):
        assert "both.npz:tx" in command(f"{line} --reference {itself}", status=2).err
    command(f"tx --to other.npy {UNCHECKED} --seed 50")
    assert "No burst resembles" in command(f"{line} --reference other.npy").err


def test_a_reference_may_share_the_rate_of_the_source(command):
    command(f"tx --to sent.npy {UNCHECKED} --seed 9 --bursts 2")
    np.save("fast.npy", resample_poly(np.load("sent.npy"), 2, 1))
    np.save("heard.npy", 0.1j * np.load("fast.npy"))
    bursts = command(f"rx heard.npy --sample-rate 40M {UNCHECKED} --reference fast.npy --jsonl -").bursts
    assert [burst["bit_errors"] for burst in bursts] == [0, 0]


def test_a_preset_without_its_training_still_decodes(command):
    command("tx --to a --waveform wifi:training.symbols=0 --snr 40 --bursts 3")
    assert [burst["fcs_ok"] for burst in command("rx a --jsonl -").bursts] == [True] * 3


@pytest.mark.parametrize("named", ["lmmse", "nobodys"])
def test_the_flag_replaces_a_decoder_that_cannot_serve(command, named):
    command(f"tx --to a --waveform wifi:training.symbols=0,decode_with={named} --snr 40 --bursts 3")
    assert "'decode_with'" in command("rx a", status=2).err
    assert [burst["fcs_ok"] for burst in command("rx a --decode-with beam+em --jsonl -").bursts] == [True] * 3


def test_a_copy_keeps_the_credit_and_each_captures_frequency(command):
    command("tx --to a.cf32 --bursts 2 --snr 30")
    data = Path("a.cf32").read_bytes()
    captures = [{"core:sample_start": n * len(data) // 16, "core:frequency": hz} for n, hz in enumerate((2.4e9, 5.2e9))]
    write_sigmf(Path("two"), data, captures=captures, author="A lab", license="https://example.org/licence")
    command("rx two --record copy --pcap copy.pcap")
    copy = json.loads(Path("copy.sigmf-meta").read_text())
    assert copy["captures"] == captures
    assert (copy["global"]["core:author"], copy["global"]["core:license"]) == ("A lab", "https://example.org/licence")
    packets = Path("copy.pcap").read_bytes()[24:]
    assert [int.from_bytes(packets[at + 34 :][:2], "little") for at in (0, len(packets) // 2)] == [2400, 5200]


def test_advice_names_causes_other_than_noise(command):
    command("tx --to padded.cf32 --waveform wifi-zp --rate 54 --channel taps:1,0,0,0,0.7 --snr 40 --bursts 3")
    assert "decode with --waveform wifi-zp" in command("rx padded.cf32").err
    command("tx --to whole --waveform full:oversampling=1,code=none --clock-ppm 100 --snr 40 --bursts 3")
    assert "oversampling = 2" in command("rx whole").err


def test_a_clock_beyond_the_range_is_not_reported(command):
    command("tx --to a --clock-ppm 300 --snr 30 --bursts 1")
    assert command("rx a --jsonl -").bursts[0]["clock_ppm"] is None


@pytest.mark.parametrize("flags", ["", "-e ls"])
def test_the_counts_end_with_the_last_burst_that_was_asked_for(command, flags):
    command("tx --to weak --bursts 60 --length 100 --channel hiperlan2-a --redraw --snr 3")
    done = command(f"rx weak --bursts 10 --jsonl - {flags}")
    assert [burst["number"] for burst in done.bursts] == [0, 1, *range(3, 11)]
    assert "detected     10\n" in done.err and "missing      1 test burst," in done.err


def test_the_summary_says_when_bursts_are_too_short_to_show_the_clock(command):
    for length, is_unsure in ((40, True), (1000, False)):
        command(f"tx --to a --force --bursts 5 --rate 54 --length {length} --snr 25 --clock-ppm 20")
        assert ("unsure" in command("rx a").err) == is_unsure
