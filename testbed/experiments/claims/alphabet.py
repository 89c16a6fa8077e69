"""The claims of Zhou and Giannakis, IEEE Trans. Commun. 49(8), 2001."""

import math

import numpy as np

from testbed.experiments.claims.reading import NEAR_DB, Claims, Reading, Verdict, is_near
from testbed.experiments.plan import PERFECT, THEORY

TRAINING_SYMBOLS = 2


def alphabet_3(read: Reading) -> Claims:
    gain = read.lead("ls-dft", "ls", constellation="bpsk", ebn0_db=10)
    yield Verdict("Denoising gains 9 dB", f"{gain:.1f} dB", is_near(gain, 9))
    for name in ("bpsk", "64qam"):
        low, high = (read.lead("md", "ls-dft", constellation=name, ebn0_db=level) for level in (0, 25))
        ours = f"it leads ls-dft by {low:.1f} dB at 0 dB, and by {high:.1f} dB at 25 dB"
        yield Verdict(f"md beats training ({name})", ours, min(low, high) > 0)
    for name in ("bpsk", "64qam"):
        md, rs, mmd = (read(label, constellation=name, ebn0_db=15) for label in ("md", "rs+pd", "mmd+pd"))
        ours = f"rs+pd {rs:.1f}, mmd+pd {mmd:.1f}, md {md:.1f} dB at 15 dB"
        yield Verdict(f"Two pd steps bring rs and mmd to md ({name})", ours, is_near(rs, md) and is_near(mmd, md))
    ours = f"md {md:.1f}, mmd+pd {mmd:.1f}, md+pd {read('md+pd', constellation='64qam', ebn0_db=15):.1f} dB"
    yield Verdict("No blind method beats md (64qam)", ours, md <= mmd + NEAR_DB)


def alphabet_4(read: Reading) -> Claims:
    pd, dd, given = (read(label, constellation="bpsk", ebn0_db=0) for label in ("rs+pd", "rs+dd", "true+dd"))
    yield Verdict("pd beats dd at low SNR", f"{pd:.1f} against {dd:.1f} dB with BPSK at 0 dB", pd < dd)
    yield Verdict("dd does no better from the true channel", f"{given:.1f} against {dd:.1f} dB", is_near(given, dd))
    pd, dd = (read(label, "nmse_db", "b", **{"options.steps": n}) for label, n in (("rs+pd", 2), ("rs+dd", 10)))
    yield Verdict(
        "pd converges much faster with 64-QAM", f"{pd:.1f} dB after 2 steps; dd {dd:.1f} dB after 10", pd < dd
    )


def alphabet_5(read: Reading) -> Claims:
    before, pd, dd = read("mmd+pd", ebn0_db=20), read("mmd+pd", ebn0_db=30), read("mmd+dd", ebn0_db=30)
    yield Verdict("pd has a floor", f"{before:.1f} dB at 20 dB, and {pd:.1f} dB at 30 dB", is_near(before, pd))
    yield Verdict("dd beats pd at high SNR", f"{dd:.1f} against {pd:.1f} dB at 30 dB", dd < pd)


def alphabet_6(read: Reading) -> Claims:
    floors = read.curve("ls-dft+pd", ebn0_db=30)
    ours = f"{', '.join(f'{floor:.1f}' for floor in floors)} dB at 100, 200 and 800 symbols"
    yield Verdict("The floor falls with more symbols", ours, all(np.diff(floors) < 0))
    before, after = (read("ls-dft+pd+dd:steps=1", symbols=200, ebn0_db=level) for level in (20, 30))
    ours = f"{before:.1f} dB at 20 dB, and {after:.1f} dB at 30 dB, with 200 symbols"
    yield Verdict("One dd step removes the floor", ours, before < floors[1] and before - after > 5)
    low, high, low_median, high_median = (
        read.lead("ls-dft+pd+dd:steps=1", "ls-dft+pd", "a", metric, symbols=200, ebn0_db=level)
        for metric in ("nmse_db", "median_nmse_db")
        for level in (5, 10)
    )
    ours = f"it gains {low:.1f} dB at 5 dB and {high:.1f} dB at 10 dB; medians {low_median:.1f} and {high_median:.1f}"
    yield Verdict("A dd step after pd pays from 7 dB on", ours, low < 0 < high)


def alphabet_7(read: Reading) -> Claims:
    bpsk, *others = read.curve("md", panel="b", esn0_db=18)
    yield Verdict("BPSK does best", f"{bpsk:.1f} dB against {min(others):.1f} dB at Es/N0 = 18 dB", bpsk < min(others))
    qam16, qam64 = (read("md", panel="b", constellation=name, esn0_db=36) for name in ("16qam", "64qam"))
    yield Verdict("16-QAM has a lower floor than 64-QAM", f"{qam16:.1f} against {qam64:.1f} dB", qam16 < qam64)
    qpsk, qam64 = (read("md", constellation=name, ebn0_db=0) for name in ("qpsk", "64qam"))
    yield Verdict("64-QAM beats QPSK at low Eb/N0", f"{qam64:.1f} against {qpsk:.1f} dB at 0 dB", qam64 < qpsk)
    spread, with_pd = (np.ptp(read.curve(f"{md}+dd:steps=1", panel="b", esn0_db=30)[1:]) for md in ("md", "md+pd"))
    ours = f"{spread:.1f} dB apart at Es/N0 = 30 dB; {with_pd:.1f} dB with pd before dd"
    yield Verdict("After one dd step QPSK and QAM are comparable", ours, spread <= 3)


def alphabet_8(read: Reading) -> Claims:
    tr_pd, nulls = "ls-dft+pd:steps=1", {"waveform": "52 carriers"}
    subspace, hurt = (
        read(label, ebn0_db=10, waveform="52 carriers") - read(label, ebn0_db=10, waveform="64 carriers")
        for label in ("cp-subspace", tr_pd)
    )
    yield Verdict("Null carriers hurt the subspace method", f"by {subspace:.1f} dB at 10 dB", subspace > 3)
    # 17 taps on 52 carriers let in 0.9 dB more noise than on 64, whatever the method.
    hurt -= 10 * math.log10(64 / 52)
    yield Verdict("They do not hurt TR-PD", f"{hurt:+.1f} dB beside the 0.9 dB of fewer carriers", is_near(hurt))
    low, high = (read.lead(tr_pd, "ls-dft", ebn0_db=level, **nulls) for level in (0, 15))
    ours = f"{low:.1f} dB at 0 dB, and {high:.1f} dB at 15 dB"
    yield Verdict("TR-PD gains over 8 dB on training, and more as the SNR rises", ours, 8 < low < high)
    yield Verdict("TR-PD gains the 7.95 dB of the analysis", f"{high:.1f} dB", is_near(high, 7.95))
    gain = min(read.lead("ls-dft", "cp-subspace", ebn0_db=level, **nulls) for level in (5, 10, 15))
    yield Verdict("Training beats the subspace method from 5 to 15 dB", f"by {gain:.1f} dB or more", gain > 0)


def alphabet_9(read: Reading) -> Claims:
    for name in ("qpsk", "64qam"):
        (point,) = read.results.points("a", constellation=name)
        tr, pd = ([each.value for each in read.results.trace(point, label)] for label in ("ls-dft", "ls-dft+pd"))
        ours = f"from symbol 60 to the last, TR-PD {pd[60]:.1f} to {pd[-1]:.1f} dB, TR {tr[60]:.1f} to {tr[-1]:.1f} dB"
        yield Verdict(f"TR-PD tracks while training drifts ({name})", ours, pd[-1] < tr[-1] - 3 and tr[-1] > tr[60] + 1)
    for name in ("qpsk", "64qam"):
        tr_db, pd_db, high_db = (
            _loss_to_perfect(read, label, name, level)
            for label, level in (("ls-dft", 10), ("ls-dft+pd", 10), ("ls-dft+pd", 25))
        )
        ours = f"at 10 dB it loses {pd_db:.1f} dB, and TR {tr_db:.1f} dB; at 25 dB it loses {high_db:.1f} dB"
        yield Verdict(f"TR-PD nears the BER of a perfect channel ({name})", ours, is_near(pd_db))


def _loss_to_perfect(read: Reading, label: str, constellation: str, ebn0_db: float) -> float:
    """By how much less Eb/N0 the perfect receiver has the same BER."""
    levels = [point.place["ebn0_db"] for point in read.results.points("b", constellation=constellation)]
    perfect = np.maximum(read.curve(PERFECT, "ber", "b", constellation=constellation), 1e-9)
    ber = max(read(label, "ber", "b", constellation=constellation, ebn0_db=ebn0_db), 1e-9)
    return ebn0_db - float(np.interp(-math.log(ber), -np.log(perfect), levels))


def alphabet_theory(read: Reading) -> Claims:
    for name, order in (("bpsk", 2), ("qpsk", 4)):
        enough = TRAINING_SYMBOLS * order**2
        first, then = (
            read.lead("md", "ls-dft", "b", constellation=name, symbols=n) for n in (TRAINING_SYMBOLS, enough)
        )
        ours = f"md leads ls-dft by {then:.1f} dB at {enough} symbols, and by {first:z.1f} dB at {TRAINING_SYMBOLS}"
        yield Verdict(
            f"Blind estimation draws level at about J² times the training's symbols ({name})", ours, is_near(then)
        )
    gain = min(read.lead("md", "ls-dft", "b", constellation=name, symbols=64) for name in ("bpsk", "qpsk"))
    yield Verdict("With more symbols than that it beats training", f"by {gain:.1f} dB or more at 64 symbols", gain > 0)
    gain = read.lead("md", "ml:symbols=1", "c")
    yield Verdict("md on the whole burst beats ml on one symbol", f"by {gain:.1f} dB or more", gain > 0)
    _, _, power, root = THEORY
    paper, corrected = (read.lead("md", curve, esn0_db=30) for curve in (power, root))
    ours = f"at 30 dB md is {paper:.1f} dB better, and {-corrected:.1f} dB short of the curve that allows for the root"
    yield Verdict("At high SNR the J-th power costs a factor J²", ours, is_near(paper))


def alphabet_colour(read: Reading) -> Claims:
    """Without a bias, 16 times as many symbols gain 12 dB. A bias is in every burst, so the median judges it."""

    def gain(label: str, panel: str, metric: str = "median_nmse_db") -> float:
        return read(label, metric, panel, symbols=200) - read(label, metric, panel, symbols=3200)

    least, mean = (min(gain("mmd+pd", panel, metric) for panel in "ab") for metric in ("median_nmse_db", "nmse_db"))
    ours = f"from 200 to 3200 symbols the median of mmd+pd gains {least:.1f} dB or more, and its mean {mean:.1f} dB"
    yield Verdict("The finite alphabet need not know the noise's colour", ours, least > 9)
    for label, panel in (("cp-subspace", "a"), ("zp-subspace", "b")):
        plain, whitened = gain(label, panel), gain(f"{label}:whiten", panel)
        ours = f"its median gains {plain:z.1f} dB without, and {whitened:.1f} dB with it"
        yield Verdict(f"{label} needs pre-whitening", ours, whitened > 9 > plain)


def alphabet_cdma(read: Reading) -> Claims:
    alone, crowded = (read("mmd+pd", panel="c", others_db=level) for level in (-60, 40))
    ours = f"mmd+pd gives {alone:.1f} dB alone, and {crowded:.1f} dB among users 40 dB stronger"
    yield Verdict("Disjoint combs leave each user a single-user problem", ours, is_near(crowded, alone))
    gain = read.lead("beam+em", "ls-dft")
    yield Verdict(
        "Without training, beam+em beats ls-dft for every user", f"by {gain:.1f} dB or more", gain > 0, "testbed"
    )
