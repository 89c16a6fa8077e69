"""A reception in words: the live table, and the closing summary that says where bursts were lost."""

from collections.abc import Iterator, Mapping

from testbed.common.plurals import counted
from testbed.common.units import decibels, format_hz
from testbed.link.reception import Reception
from testbed.link.tally import Tally
from testbed.phy.formats import STANDARDS
from testbed.phy.pattern import TEST_STATION
from testbed.receiver.results.burst import Burst
from testbed.scoring.scoreboard import Standing

STEADY_DB = 3.0  # noise alone stays within this of its mean
UNSURE_PPM = 10.0  # half of what 802.11 allows a clock to be off
BURST_HEADING = "       start  Mb/s  bytes  FCS    number  SNR dB  EVM dB   CFO kHz  clock ppm"
LISTED_SENDERS = 4


def opening(reception: Reception) -> str:
    info, waveform = reception.source.info, reception.settings.waveform
    tuning = f" on {format_hz(info.frequency_hz)}" if info.frequency_hz else ""
    origin = " (simulated)" if info.simulated else ""
    return f"receiving {waveform.name} at {format_hz(waveform.bandwidth_hz)}{tuning} from {info.name}{origin}"


def burst_row(burst: Burst) -> str:
    """Under BURST_HEADING."""
    verdict = {True: "good", False: "bad", None: "-"}[burst.fcs_ok]
    if burst.is_named_only:
        verdict = STANDARDS[burst.kind].removeprefix("802.")
    return (
        f"{burst.start:12d}{_cell(burst.rate_mbps, 6, '.4g')}{_cell(burst.length, 7, 'd')}  {verdict:<4}"
        f"{_cell(burst.number, 9, 'd')}{_cell(burst.snr_db, 8)}{_cell(burst.weighted_evm_db, 8)}"
        f"{_cell(burst.cfo_hz / 1e3, 10)}{_cell(burst.clock_ppm, 11)}"
    )


def frame_note(burst: Burst) -> str:
    """What an 802.11 frame is, as far as that is known; or how many PDUs of a train failed."""
    if burst.pdu_ok and not burst.fcs_ok:
        return f"{burst.pdu_ok.count(False)} of {len(burst.pdu_ok)} PDUs bad"
    content = " from ".join(filter(None, (burst.frame_type or (burst.sender and "frame"), burst.sender)))
    return "; ".join(filter(None, (content, burst.format and burst.format.name)))


def live_table(reception: Reception, tally: Tally, with_bursts: bool) -> str:
    counts, total, health = reception.counts, reception.source.info.n_samples, reception.source.health()
    progress = f"{min(reception.position / total, 1):.0%}" if total else f"{_heard(reception)} heard"
    parts = [f"{counts.detected} detected", f"{counts.header_ok} read"]
    if reception.settings.waveform.framing != "raw":
        parts.append(f"{counts.fcs_ok} FCS good")
    if health.captured_share is not None:
        parts.append(f"{health.captured_share:.0%} of air time")
    if health.clipped_share:
        parts.append(f"{100 * health.clipped_share:.2g}% clipped")
    if energy := _energy(tally):
        parts.append(f"energy {energy}")
    if counts.unscored:
        parts.append(f"estimators skipped on {counts.unscored}")
    lines = [f"{progress}: {', '.join(parts)}"]
    if with_bursts and tally.recent:
        lines += [BURST_HEADING, *map(burst_row, tally.recent)]
    return "\n".join([*lines, *scoreboard_table(reception.scoreboard.standings())])


def summary(reception: Reception, tally: Tally, by_modulation: bool = False) -> str:
    rows = [*_source_rows(reception, tally), *_stage_rows(reception, tally), *_link_rows(reception, tally)]
    scoreboard, standings = reception.scoreboard, reception.scoreboard.standings()
    rows += [("scored", basis) for basis in [basis_of(standings)] if basis]
    lines = [f"{label:<13}{text}" for label, text in rows]
    lines += scoreboard_table(standings)
    for modulation in scoreboard.modulations if by_modulation else ():
        lines += scoreboard_table(scoreboard.standings(modulation), title=modulation)
    return "\n".join(lines)


def score_warnings(reception: Reception) -> Iterator[str]:
    """Where the standings rest on fewer bursts, or on poorer ones, than they seem to."""
    standings = reception.scoreboard.standings()
    yield from standing_warnings(standings)
    if standings and (n_missed := reception.counts.missed):
        yield f"the scores leave out at least {counted(n_missed, 'test burst')} that the receiver missed"
    if n_skipped := reception.counts.unscored:
        n_sampled = max((standing.attempted for standing in standings.values()), default=0)
        yield (
            f"estimators were skipped on {counted(n_skipped, 'burst')} to keep up, and ran on a random sample of "
            f"{n_sampled}; to score them all, record and replay, or give --score-all"
        )


def standing_warnings(standings: Mapping[str, Standing]) -> Iterator[str]:
    for name, standing in standings.items():
        if standing.reason and standing.declined_share:
            n_declined = round(standing.declined_share * standing.attempted)
            yield f"{name} declined {counted(n_declined, 'burst')}: {standing.reason}"
        if standing.warning and standing.warned_share:
            n_warned = round(standing.warned_share * standing.attempted)
            yield f"warning for {name} on {counted(n_warned, 'burst')}: {standing.warning}"


def basis_of(standings: Mapping[str, Standing]) -> str:
    """What the NMSEs rest on, in words."""
    most = max(standings.values(), key=lambda standing: standing.bursts, default=Standing())
    counts = {"against the true channel": most.true_bursts, "by the unbiased score": most.bursts - most.true_bursts}
    return ", ".join(f"{counted(count, 'burst')} {way}" for way, count in counts.items() if count)


def scoreboard_table(standings: Mapping[str, Standing], title: str = "estimator") -> list[str]:
    if not standings:
        return []
    width = max(len(name) for name in (title, *standings))
    heading = "rank bursts NMSE dB   95% interval median failed declined     BER    FER EVM dB      ms"
    lines = [f"{title:<{width}} {heading}"]
    lines += [f"{name:<{width}}{_standing_row(standing)}" for name, standing in standings.items()]
    if any(standing.is_bound for standing in standings.values()):
        lines.append("< marks an upper bound: too few bursts to measure so small an error, or too fast a channel")
    return lines


def _heard(reception: Reception) -> str:
    seconds = reception.counts.samples / reception.settings.waveform.sample_rate_hz
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.4g} ms"


def _source_rows(reception: Reception, tally: Tally) -> Iterator[tuple[str, str]]:
    counts, health = reception.counts, reception.source.health()
    parts = [f"{_heard(reception)} at {format_hz(reception.source.source_rate_hz, 'S/s')}"]
    if counts.gaps:
        parts.append(counted(counts.gaps, "gap"))
    if health.captured_share is not None:
        parts.append(f"{health.captured_share:.1%} of air time captured")
    if health.clipped_share:
        parts.append(f"{100 * health.clipped_share:.2g}% clipped")
    if health.reconnections:
        parts.append(counted(health.reconnections, "reconnection"))
    if health.gain_db is not None:
        parts.append(f"gain {health.gain_db:g} dB")
    yield "heard", ", ".join(parts)
    if energy := _energy(tally):
        yield "energy", energy


def _energy(tally: Tally) -> str | None:
    """While no burst has been read, the first question is whether anything is on the air."""
    level = tally.level
    if tally.recent or level.mean is None:
        return None
    if not level.mean:
        return "none: the samples do not change"
    rise_db = decibels(level.loudest / level.mean)
    shape = (
        f"with peaks {rise_db:.0f} dB higher" if rise_db > STEADY_DB else "steady, as of noise or an unbroken signal"
    )
    return f"{decibels(level.mean):.0f} dBFS, {shape}"


def _stage_rows(reception: Reception, tally: Tally) -> Iterator[tuple[str, str]]:
    counts, waveform = reception.counts, reception.settings.waveform
    yield "detected", str(counts.detected)
    yield (
        "header read" if waveform.header else "whole",
        _stage(
            counts.header_ok,
            (counts.cut, "cut off by a gap or the end"),
            (counts.detected - counts.cut - counts.header_ok - counts.others, "with a bad header"),
            (counts.others, f"not known to come from {reception.settings.station}"),
        ),
    )
    if waveform.framing != "raw":
        skipped = ((count, f"skipped as {standard}") for standard, count in tally.named_only.items())
        yield "FCS good", _stage(counts.fcs_ok, (counts.fcs_failed, "failed"), *skipped)
    if not reception.settings.station and tally.senders.keys() - {TEST_STATION}:
        listed = [f"{sender} ({count})" for sender, count in tally.senders.most_common(LISTED_SENDERS)]
        yield "senders", ", ".join(listed) + " and more" * (len(tally.senders) > LISTED_SENDERS)
    if counts.missed:
        yield "missing", f"{counted(counts.missed, 'test burst')}, going by the numbers of those that were read"


def _stage(n_passed: int, *losses: tuple[int, str]) -> str:
    lost = ", ".join(f"{count} {cause}" for count, cause in losses if count)
    return f"{n_passed} ({lost})" if lost else str(n_passed)


def _link_rows(reception: Reception, tally: Tally) -> Iterator[tuple[str, str]]:
    counts = reception.counts
    if counts.bits:
        errors = f"{counts.bit_errors:,} in {counts.bits:,} bits"
        unknown = counts.header_ok - counts.named_only - tally.n_known
        left_out = f"; {counted(unknown, 'burst')} of unknown content left out" if unknown > 0 else ""
        yield (
            "bit errors",
            errors + (f" ({counts.bit_errors / counts.bits:.2e})" if counts.bit_errors else "") + left_out,
        )
    if (snr_db := tally.snr_db.value) is not None:
        evm_db = tally.evm_db.value
        yield "median", f"SNR {snr_db:z.1f} dB" + ("" if evm_db is None else f", EVM {evm_db:z.1f} dB")
    if (cfo_hz := tally.cfo_hz.value) is not None:
        carrier_hz = reception.source.tuned_hz()
        text = f"carrier {cfo_hz / 1e3:z.1f} kHz" + (f" ({1e6 * cfo_hz / carrier_hz:z.1f} ppm)" if carrier_hz else "")
        if (clock_ppm := tally.clock_ppm.value) is not None:
            text += f", clock {clock_ppm:z.1f} ppm"
        if (std_ppm := tally.clock_std_ppm.value or 0) > UNSURE_PPM:
            text += f" (unsure: a burst shows it only to ±{std_ppm:.0f} ppm; longer ones do better)"
        yield "offsets", text
    for kind, words in tally.findings().items():
        yield "found", f"{words}, in {counted(tally.found[kind], 'burst')}"


def _standing_row(standing: Standing) -> str:
    mean = f"{'<' * standing.is_bound}{_cell(standing.nmse_db, 0)}"
    interval = "-" if standing.low_db is None else f"{standing.low_db:z.1f} to {standing.high_db:z.1f}"
    return (
        f"{_cell(standing.rank, 5, 'd')}{standing.bursts:7d}{mean:>8}{interval:>15}{_cell(standing.median_nmse_db, 7)}"
        f"{percent(standing.failed_share):>7}{percent(standing.declined_share):>9}"
        f"{_cell(standing.ber, 8, '.1e' if standing.ber else '.0f')}{percent(standing.fer):>7}"
        f"{_cell(standing.weighted_evm_db, 7)}{_cell(standing.seconds and 1e3 * standing.seconds, 8, '.2f')}"
    )


def percent(share: float | None) -> str:
    """Only none reads 0, and only all reads 100%."""
    if not share:
        return "-" if share is None else "0"
    return "<0.1%" if share < 0.001 else "100%" if share == 1 else f"{min(share, 0.999):.1%}"


def _cell(value: float | None, width: int, style: str = "z.1f") -> str:
    """It begins with a space, so that a long value moves its neighbour and never joins it."""
    return f" {'-' if value is None else format(value, style)}".rjust(width)
