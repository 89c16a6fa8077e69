"""The claims of the paper on clustered subcarriers and turbo estimation."""

from testbed.experiments.claims.reading import Claims, Reading, Verdict, is_near, loss_in_words
from testbed.experiments.plan import PERFECT


def clusters_4(read: Reading) -> Claims:
    gain = read.loss("ls", "ls-dft")
    yield Verdict("Noise reduction gains about 2 dB", loss_in_words(gain), is_near(gain, 2))
    for label in ("mmd", "csc", "csc at 0.35", "csc+pd", "aligned csc", "aligned csc+pd"):
        loss, whose = read.loss(label, "md"), "testbed" if "aligned" in label or "+" in label else "paper"
        yield Verdict(f"{label} comes near md", loss_in_words(loss), is_near(loss), whose)
    md, mmd, csc = (read(label, "candidates", snr_db=6) for label in ("md", "mmd", "csc"))
    yield Verdict(
        "They search under a thousandth as much",
        f"mmd 1/{md / mmd:.0f}, csc 1/{md / csc:.0f}",
        md > 1e3 * max(mmd, csc),
    )
    ber = read("evi", "ber", "b", snr_db=12)
    yield Verdict("evi fails", f"a BER of {ber:.2f} at 12 dB", ber > 0.01)


def clusters_5(read: Reading) -> Claims:
    for claim, label, against, panel, claimed_db in (
        ("csc loses about 7 dB at 20 symbols", "csc", "ls-dft", "a", 7),
        ("csc loses almost nothing at 200 symbols", "csc", "ls-dft", "b", 0),
        ("Two turbo rounds bring csc to the ideal receiver", "csc+turbo", PERFECT, "b", 0),
    ):
        loss, sound = (read.loss(label, against, panel, sound_for) for sound_for in (None, label))
        ours = f"{loss_in_words(loss)}; without gross failures, {loss_in_words(sound)}"
        yield Verdict(claim, ours, is_near(loss, claimed_db))
    loss = read.loss("ls-dft+turbo", PERFECT, "b")
    yield Verdict("Two turbo rounds bring ls-dft to the ideal receiver", loss_in_words(loss), is_near(loss))
