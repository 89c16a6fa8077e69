"""Which stage of the receiver loses the bursts, and what to try."""

from testbed.receiver.results.burst import Counts


def diagnose(counts: Counts) -> str | None:
    """One sentence; None while most bursts come through."""
    whole = counts.detected - counts.cut
    if not counts.samples:
        return "No samples have arrived. Check the source, and that its sender is running."
    if has_wrong_pilots(counts):
        return (
            "Preambles are clear, but the pilots after them are not the waveform's, or interference drowns them. "
            "Check the pilots' values, the guard and the number of symbols. `testbed learn` finds them in the sent "
            "samples."
        )
    if not counts.detected:
        return "No preamble was found. Check the frequency, gain, sample rate and waveform, and that a sender is on."
    if not whole:
        return "Every burst was cut off by a gap or by the end. Send shorter bursts, or capture longer blocks."
    if 2 * (counts.header_ok + counts.others) < whole:
        return "Preambles are found, but headers fail. Check the waveform and the sample rate, or raise the SNR."
    if not counts.header_ok:
        return "No frame is known to come from that station. Without --station, rx lists the senders that it hears."
    if counts.named_only == counts.header_ok:
        return "All frames are 802.11n or later, in a format that this waveform only names and does not decode."
    if lacks_check_sums(counts):
        cause = "the sender sends no valid FCS" + ("" if counts.bits else ", or has another code or scrambler")
        remedy = "Bit errors and scores do not need one." if counts.bits else "Give its samples as --reference."
        return f"Bursts arrive without errors, but check sums fail: {cause}. {remedy}"
    if counts.fcs_failed > counts.fcs_ok:
        return (
            "Bursts are found, but check sums fail. Raise the SNR or send a lower rate, and look for clipping; "
            "without a header, check the rate and length too."
        )
    return None


def has_wrong_pilots(counts: Counts) -> bool:
    return 2 * counts.wrong_pilots > counts.detected


def lacks_check_sums(counts: Counts) -> bool:
    return 2 * counts.clean_failures > counts.fcs_failed > counts.fcs_ok
