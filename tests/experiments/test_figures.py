"""The claims of the shipped sweep files, on a few bursts: those that hold do, and each can fail."""

import csv
import itertools
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from sweep_helpers import measure, value

from testbed.cli.main import run
from testbed.experiments.claims import Verdict, tally, verdicts
from testbed.experiments.claims.fading import fading_1
from testbed.experiments.claims.reading import Reading, is_near, loss_in_words
from testbed.experiments.figures import figure_names, figure_paths
from testbed.experiments.plan import Job
from testbed.experiments.results import Results
from testbed.experiments.sweepfile import load_sweep
from testbed.experiments.workers import run_job

PAGE = Path(__file__).parents[2] / "docs" / "figures.md"
TRIALS = {
    "alphabet-3": 60,
    "alphabet-4": 40,
    "alphabet-5": 30,
    "alphabet-6": 20,
    "alphabet-7": 10,
    "alphabet-8": 8,
    "alphabet-9": 10,
    "alphabet-cdma": 3,
    "alphabet-colour": 4,
    "alphabet-theory": 16,
    "correlation-1": 4,
    "correlation-2": 6,
    "correlation-3": 4,
    "clusters-4": 40,
    "clusters-5": 20,
    "fading-1": 10,
    "beyond": 6,
    "vehicular": 3,
    "scores": 2,
}
# Rare bad bursts decide these, so they need more than a test can afford.
SLOW_CLAIMS = (
    *(
        f"Near the truth with {case}"
        for case in ("a still channel", "64-QAM, padding and coloured noise", "a moving channel")
    ),
    "16-QAM has a lower floor than 64-QAM",
    "beam+em+turbo beats mmd+pd+turbo",
)

# For each claim in turn, faults that must each turn it to "no": an estimator, the dB by which it gets worse, and where.
BPSK, QPSK, QAM16, QAM64 = ({"constellation": name} for name in ("bpsk", "qpsk", "16qam", "64qam"))
FAULTS = {
    "alphabet-3": [
        [("ls-dft", 3, {}), ("ls-dft", -3, {})],
        [("md", 40, BPSK | {"ebn0_db": 25})],
        [("md", 40, QAM64 | {"ebn0_db": 0})],
        [("rs+pd", 3, BPSK), ("mmd+pd", 3, BPSK), ("md", 3, BPSK)],
        [("rs+pd", 20, QAM64), ("md", 20, QAM64)],
        [("mmd+pd", -20, QAM64)],
    ],
    "alphabet-4": [[("rs+pd", 30, BPSK)], [("true+dd", -5, {}), ("true+dd", 5, {})], [("rs+dd", -30, {})]],
    "alphabet-5": [[("mmd+pd", -10, {"ebn0_db": 30}), ("mmd+pd", 10, {"ebn0_db": 30})], [("mmd+dd", 50, {})]],
    "alphabet-6": [
        [("ls-dft+pd", 15, {"symbols": 800})],
        [("ls-dft+pd+dd:steps=1", 15, {"ebn0_db": 30})],
        [("ls-dft+pd+dd:steps=1", 20, {"ebn0_db": 10}), ("ls-dft+pd+dd:steps=1", -20, {"ebn0_db": 5})],
    ],
    "alphabet-7": [[("md", 20, BPSK)], [("md", 20, QAM16)], [("md", 20, QAM64)], [("md+dd:steps=1", 60, QAM16)]],
    "alphabet-8": [
        [("cp-subspace", 30, {"waveform": "64 carriers"})],
        [("ls-dft+pd:steps=1", 5, {"waveform": "52 carriers"})],
        [("ls-dft+pd:steps=1", 6, {}), ("ls-dft+pd:steps=1", 15, {"ebn0_db": 15})],
        [("ls-dft+pd:steps=1", 20, {}), ("ls-dft+pd:steps=1", -3, {})],
        [("ls-dft", 30, {"ebn0_db": 15})],
    ],
    "alphabet-9": [[("ls-dft+pd", 20, place)] for place in (QPSK, QAM64, QPSK, QAM64)],
    "alphabet-cdma": [[("mmd+pd", 3, {"others_db": 40})], [("beam+em", 30, {"user": 2})]],
    "alphabet-colour": [
        [("mmd+pd", 10, {"symbols": 3200})],
        *(
            [(f"{kind}-subspace", -30, {"symbols": 3200}), (f"{kind}-subspace:whiten", 20, {"symbols": 3200})]
            for kind in ("cp", "zp")
        ),
    ],
    "alphabet-theory": [
        [("md", 20, BPSK), ("md", -20, BPSK)],
        [("md", 20, QPSK), ("md", -20, QPSK)],
        [("md", 20, QPSK)],
        [("ml:symbols=1", -40, {"esn0_db": 20})],
        [("md", 20, {}), ("md", -5, {})],
    ],
    "correlation-1": [[("cp-corr", -20, {"symbols": 50})], [("cp-subspace", -20, {})]],
    "correlation-2": [[("cp-corr", -10, {})], [("cp-corr-subspace", 10, {})]],
    "correlation-3": [[("cp-corr-subspace", 10, {"symbols": 400})], [("cp-subspace", -20, {})]],
    "clusters-4": [
        [("ls", 20, {}), ("ls", -20, {})],
        *(
            [(label, 20, {}), ("md", 20, {})]
            for label in ("mmd", "csc", "csc at 0.35", "csc+pd", "aligned csc", "aligned csc+pd")
        ),
        [("mmd", 10, {}), ("csc", 20, {})],
        [("evi", -20, {})],
    ],
    "clusters-5": [[(label, 20, {})] for label in ("csc", "csc", "csc+turbo", "ls-dft+turbo")],
    "fading-1": [
        [("fading-ls:bins=80", 10, {})],
        [],  # it reads no marks, and has its own test
        [("shifted", 20, {}), ("shifted and mirrored", 10, {})],
        [("tone, learnt bins", -5, {"snr_db": 16})],
    ],
    "vehicular": [[(label, 40, {})] for label in ("lmmse+kalman", "causal em", "lmmse+kalman")],
    "scores": [
        [(label, 30, {"truth": False}), (label, -30, {"truth": False})] for label in ("ls", "ls", "ls", "fading-ls")
    ],
    "beyond": [
        [(label, 40, {})]
        for label in (
            "beam+em",
            "beam+em+turbo",
            "lmmse+em",
            "lmmse+em",
            "cp-covariance",
            "beam+em",
            "lmmse+em",
            "cp-covariance",
        )
    ],
}


@cache
def measured(name):
    """The sweep, and what gives each job's outcome. Only the points that are read get measured, each once."""
    return load_sweep(*figure_paths([name]), {"trials": TRIALS[name]}), cache(lambda *job: run_job(Job(*job)))


def results_of(name, label=None, worse_db=0, place=()):
    sweep, outcome_of = measured(name)
    faulty = {point.setup.key for point in sweep.points if dict(place).items() <= point.place.items()}
    factor = 10 ** (worse_db / 10)

    def spoilt(marks):
        scaled = {
            key: getattr(marks, key) * factor for key in ("nmse", "unbiased", "candidates") if getattr(marks, key)
        }
        return marks._replace(**scaled, bit_errors=marks.bits and marks.bits // 3 * (factor > 1))

    def outcome(job):
        found = outcome_of(job.setup, job.first, job.count)
        if job.setup.key not in faulty or label not in found.marks:
            return found
        traces = {label: found.traces[label] * factor ** np.arange(3)[:, None]} if found.traces else {}
        return replace(
            found, marks=found.marks | {label: [*map(spoilt, found.marks[label])]}, traces=found.traces | traces
        )

    return Results(sweep, outcome)


def failed_claims(name):
    """Those of the figure's claims that the manual says do not hold."""
    return re.findall(rf"^\| {name} \| (.+?) \|", PAGE.read_text(encoding="utf-8"), re.MULTILINE)


@pytest.mark.figures
@pytest.mark.parametrize("name", figure_names())
def test_the_claims_that_the_manual_upholds(name):
    found, failed = verdicts(results_of(name)), failed_claims(name)
    assert len(found) == len(FAULTS[name]) and set(failed) <= {verdict.claim for verdict in found}
    asserted = [verdict for verdict in found if verdict.claim not in (*failed, *SLOW_CLAIMS)]
    assert asserted and [verdict for verdict in asserted if not verdict.agrees] == []


@pytest.mark.figures
@pytest.mark.parametrize("name", figure_names())
def test_each_verdict_can_come_out_no(name):
    for number, faults in enumerate(FAULTS[name]):
        for fault in faults:
            verdict = verdicts(results_of(name, *fault))[number]
            assert not verdict.agrees, (verdict, fault)


def test_lagrange_and_least_squares_part_where_the_pilots_are_uneven():
    places = [place + place % 3 for place in range(3, 480, 8)]
    estimators = [
        "fading-ls:bins=80",
        "fading-ls:bins=40,mirror=false as shifted",
        "fading-lagrange:mirror=false as Lagrange, shifted",
    ]
    changes = {"trials": 1, "waveform": {"based_on": "fading-pilots", "pilots": {"places": places}}}
    results = Results(load_sweep(*figure_paths(["fading-1"]), changes | {"estimators": estimators}), run_job)
    _, coincide = itertools.islice(fading_1(Reading(results)), 2)
    assert "Lagrange" in coincide.claim and not coincide.agrees


def test_a_sweep_that_begins_below_the_target_ber_measures_no_loss(tmp_path):
    read = Reading(measure(tmp_path, "", estimators=["ls", "ls-dft"], snr_db=[30, 40], trials=2, bounds=False))
    loss = read.loss("ls", "ls-dft")
    assert not is_near(loss) and loss_in_words(loss).startswith("not measured")


@pytest.mark.figures
def test_the_manual_counts_its_claims_right():
    found = [
        verdict._replace(agrees=verdict.claim not in failed_claims(name))
        for name in figure_names()
        for verdict in verdicts(results_of(name))
    ]
    for page in PAGE, PAGE.parents[1] / "README.md":
        stated = re.search(
            r"(\d+) of the papers' (\d+) claims hold, and (\d+) of our own (\d+)",
            " ".join(page.read_text("utf-8").split()),
        )
        assert list(stated.groups()) == re.findall(r"\d+", tally(found))


def test_our_claims_are_counted_apart():
    found = [Verdict("", "", True), Verdict("", "", False), Verdict("", "", True, "testbed")]
    assert tally(found) == "1 of the papers' 2 claims hold; 1 of our own 1 claims hold"


def test_the_root_gives_back_what_the_fourth_power_cost():
    """So 200 symbols gain 200 / 2 on two of training, and not the paper's sixteenth of that."""
    changes = {"trials": 40, "ebn0_db": 25, "estimators": ["ls-dft", "ls-dft+pd"], "bounds": False}
    results = Results(load_sweep(*figure_paths(["alphabet-8"]), changes), run_job)
    training, blind = (value(results, label, waveform="52 carriers") for label in changes["estimators"])
    assert training - blind == pytest.approx(20, abs=0.7)


def test_reproduce_writes_a_folder_with_the_verdicts(tmp_path, capsys):
    assert run(["reproduce", "fading", "--quick", "--out", str(tmp_path), "--workers=1"]) == 0
    with (tmp_path / "fading-1" / "claims.csv").open(encoding="utf-8") as file:
        claims = list(csv.DictReader(file))
    printed = capsys.readouterr().out
    assert (
        len(claims) == 4
        and "of the papers' 4 claims hold" in printed
        and all(claim["ours"] in printed for claim in claims)
    )
    assert (tmp_path / "fading-1" / "plots.pdf").exists()


def test_figures_are_listed_shown_and_spelt_right(tmp_path, capsys):
    assert run(["reproduce"]) == 0
    assert {line.split()[0] for line in capsys.readouterr().out.splitlines()} == set(TRIALS)
    assert run(["reproduce", "--show", "clusters-5"]) == 0
    (tmp_path / "mine.toml").write_text(capsys.readouterr().out, encoding="utf-8")
    assert run(["sweep", str(tmp_path / "mine.toml"), "--check"]) == 0
    assert "panel b (simulation): 7 points" in capsys.readouterr().out
    assert run(["reproduce", "alfabet-3", "--out", str(tmp_path)]) == 2
    assert "did you mean 'alphabet-3'" in capsys.readouterr().err
