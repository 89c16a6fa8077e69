"""How often the 95% interval of the unbiased score covers the truth, and how often a rank parts two equals.

    OPENBLAS_NUM_THREADS=1 python benchmarks/score_coverage.py [BURSTS]

Simulated bursts go through the whole receiver, and are dealt into runs. The truth is the mean of the true NMSE over
all of them, so it is what a run's mean would come to if the run went on. Everything is seeded.
"""

import sys
from functools import partial

import numpy as np

from testbed.channel.air import Air
from testbed.estimators.chain import parse_estimator
from testbed.experiments.plan import Setup
from testbed.experiments.simulation import Simulator
from testbed.phy.catalogue import load_waveform
from testbed.scoring.intervals import unbiased_mean
from testbed.scoring.ranking import Ranking
from testbed.scoring.scorer import BurstScorer

RUN_LENGTHS = (10, 30, 100)
N_RUNS = 2000  # of each length, drawn with replacement
CASES = {
    "still, fixed gain": (Air("hiperlan2-a:unit_gain", 20, cfo_hz=50e3), ("ls", "ls-dft+pd", "lmmse+em")),
    "still, fading gain": (Air("hiperlan2-a", 20, cfo_hz=50e3), ("ls", "ls-dft+pd", "lmmse+em")),
    "3 m/s": (Air("hiperlan2-a:speed_mps=3", 20, cfo_hz=50e3), ("lmmse+em", "lmmse+em:window=20")),
}


def measure(air: Air, texts: tuple[str, ...], n_bursts: int) -> np.ndarray:
    """(n_estimators, 3, n_bursts): the true NMSE, the unbiased one and its deviation."""
    setup = Setup({}, waveform=load_waveform("wifi").description, rate_mbps=12, length=300, air=air, sync="receiver")
    chains, rows = [parse_estimator(text) for text in texts], []
    for trial in filter(None, map(Simulator(setup).trial, range(n_bursts))):
        true, blind = (BurstScorer(trial.observation, trial.sent, truth) for truth in (trial.truth, None))
        scores = [blind.run(chain.run) for chain in chains]
        rows.append([(true.score(each.estimate).unbiased_nmse, each.unbiased_nmse, each.deviation) for each in scores])
    return np.transpose(rows, (1, 2, 0))


def coverage(true: np.ndarray, unbiased: np.ndarray, deviations: np.ndarray, length: int) -> str:
    runs = np.random.default_rng(0).integers(len(true), size=(N_RUNS, length))
    sums = zip(*(values[runs].sum(axis=1) for values in (unbiased, unbiased**2, deviations**2)), strict=True)
    intervals = [unbiased_mean(*each, length) for each in sums]
    return f"{np.mean([each.low <= true.mean() <= each.high for each in intervals]):.1%}"


def parted(unbiased: np.ndarray, length: int) -> str:
    """Two estimators whose scores are independent draws from the same bursts are equal, and should share a rank."""
    n_parted = 0
    for run in np.random.default_rng(0).choice(unbiased, (N_RUNS, length, 2)):
        ranking = Ranking()
        for nmses in run:
            ranking.add(("a", "b"), nmses)
        n_parted += max(ranking.ranks("ab").values()) > 1
    return f"{n_parted / N_RUNS:.1%}"


def main() -> None:
    n_bursts = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    print(f"channel | estimator | true dB | bias dB | covered in runs of {RUN_LENGTHS} | equals parted in such runs")
    for name, (air, texts) in CASES.items():
        for text, (true, unbiased, deviations) in zip(texts, measure(air, texts, n_bursts), strict=True):
            levels = f"{10 * np.log10(true.mean()):.1f} | {10 * np.log10(unbiased.mean() / true.mean()):+.2f}"
            covered = ", ".join(map(partial(coverage, true, unbiased, deviations), RUN_LENGTHS))
            print(
                name,
                text,
                levels,
                covered,
                ", ".join(map(partial(parted, unbiased), RUN_LENGTHS)),
                sep=" | ",
                flush=True,
            )


if __name__ == "__main__":
    main()
