import json
import shlex
import zlib
from pathlib import Path

import numpy as np
import pytest


def samples_of(name):
    return np.fromfile(name, np.complex64)


def test_the_seed_alone_decides_the_samples(command):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        command(f"tx --to {name}.cf32 --bursts 2 --channel hiperlan2-a --snr 20 --seed {seed}")
    assert np.array_equal(samples_of("a.cf32"), samples_of("b.cf32"))
    assert not np.array_equal(samples_of("a.cf32"), samples_of("c.cf32"))


def test_a_recording_is_labelled_simulated_and_says_what_was_sent(command):
    done = command("tx --to a --rate 36 --length 77 --seed 9 --bandwidth 10M --frequency 5.9G --bursts 1")
    metadata = json.loads(Path("a.sigmf-meta").read_text())
    fields, sent = metadata["global"], metadata["global"]["testbed:transmission"]
    assert fields["testbed:simulated"] and fields["core:description"].startswith("Simulated")
    assert (fields["core:sample_rate"], metadata["captures"][0]["core:frequency"]) == (10e6, 5.9e9)
    assert (sent["rate_mbps"], sent["length"], sent["seed"]) == (36, 77, 9)
    assert done.out == "" and "1 burst sent" in done.err


@pytest.mark.parametrize("waveform", ["wifi", "wifi-zp"])
def test_snr_is_mean_burst_power_over_noise_power(command, waveform):
    flags = f"--waveform {waveform} --bursts 5 --gap 0"
    command(f"tx --to clean.cf32 {flags}")
    command(f"tx --to noisy.cf32 --snr 13 {flags}")
    clean = samples_of("clean.cf32")
    assert 10 * np.log10(np.var(clean)) == pytest.approx(-15, abs=0.1)
    assert 10 * np.log10(np.var(clean) / np.var(samples_of("noisy.cf32") - clean)) == pytest.approx(13, abs=0.1)


def test_gap_and_seconds_set_the_timing(command):
    command("tx --to a --gap 5ms --seconds 0.02 --length 100 --snr 30")
    bursts = command("rx a --jsonl -").bursts
    assert len(bursts) == 4
    assert np.diff([burst["start"] for burst in bursts]) == pytest.approx([100_000 + bursts[0]["n_samples"]] * 3, abs=2)


def test_a_payload_is_cut_into_frames_that_carry_it_once(command, rng):
    payload = rng.bytes(1000)
    Path("letter.bin").write_bytes(payload)
    command("tx --to a --payload letter.bin --length 304 --snr 30")
    frames = [bytes.fromhex(burst["psdu"]) for burst in command("rx a --jsonl -").bursts]
    assert [len(frame) for frame in frames] == [304, 304, 304, 104]
    assert b"".join(frame[:-4] for frame in frames) == payload
    assert all(zlib.crc32(frame[:-4]).to_bytes(4, "little") == frame[-4:] for frame in frames)


def test_a_raw_file_comes_with_the_command_that_replays_it(command):
    done = command("tx --to a.cs16 --waveform hiperlan2 --rate 27 --length 108 --seed 3 --bandwidth 5M --snr 30")
    replay = shlex.split(done.err.split("replay it with: testbed ")[1])
    assert [burst["number"] for burst in command("", *replay, "--jsonl", "-").bursts] == list(range(10))


def test_redraw_gives_each_burst_its_own_channel(command):
    def likeness(flags):
        command(f"tx --to a --force --bursts 2 --rate 6 --length 50 --channel hiperlan2-c --snr 40 {flags}")
        bursts = command("rx a -e ls --jsonl -").bursts
        sizes = [np.linalg.norm(burst["estimates"]["ls"]["channel"], axis=1) for burst in bursts]
        return np.corrcoef(sizes)[0, 1]

    assert likeness("") > 0.99
    assert likeness("--redraw") < 0.8


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--rate 7", "choose from 6, 9"),
        ("--length 4096", "at most 4095"),
        ("--length 4", "5 or more"),
        ("--snr nan", "--snr"),
        ("--gap 5", "write it like 20us"),
        ("--bursts 0", "--bursts"),
        ("--channel exponental", "exponential"),
        ("--waveform wify", "did you mean 'wifi'"),
        ("--redraw", "fading --channel"),
        ("--gain -10", "is for a radio"),
        ("--cfo fast", "--cfo"),
    ],
)
def test_a_wrong_flag_gets_one_line_and_leaves_no_file(command, flags, cause):
    (line,) = command(f"tx --to a {flags}", status=2).err.splitlines()
    assert cause in line
    assert not list(Path().iterdir())


def test_only_force_overwrites_and_never_the_payload(command):
    Path("a.cf32").write_bytes(b"precious")
    assert "--force" in command("tx --to a.cf32", status=2).err
    assert "is the input" in command("tx --to a.cf32 --payload a.cf32 --force", status=2).err
    assert Path("a.cf32").read_bytes() == b"precious"
    command("tx --to a.cf32 --force --bursts 1")
    assert len(samples_of("a.cf32")) > 1000


def test_it_says_when_a_header_shortens_the_bursts(command):
    assert "683 symbols and not 5000" in command("tx --to a --waveform wifi:symbols=5000 --bursts 1").err
    assert "header announces" not in command("tx --to b --waveform wifi:symbols=600 --bursts 1").err


def test_a_speed_refers_to_the_frequency(command):
    for name, flags in {"a": " --frequency 2.4G", "b": ",carrier_hz=2.4G", "c": ""}.items():
        command(f"tx --to {name}.cf32 --bursts 1 --channel flat:speed_mps=30{flags}")
    assert Path("a.cf32").read_bytes() == Path("b.cf32").read_bytes() != Path("c.cf32").read_bytes()


def test_flags_that_would_mislead_are_refused(command):
    assert "ip:127.0.0.1" in command("tx --to 127.0.0.1", status=2).err
    assert "--snr" in command("tx --to a --noise-colour 0.5", status=2).err
    Path("late.toml").write_text("fft_size = 64\n[pilots]\nplaces = [7]\nguard = 8")
    assert "move it above" in command("tx --to a --waveform late.toml", status=2).err
