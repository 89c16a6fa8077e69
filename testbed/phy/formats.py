"""The formats of 802.11 that open like 802.11a and go on otherwise: their names, and which an HT waveform decodes.

These facts come from recordings and secondary sources, and not from the standard's text. The bits of 802.11ax's header
follow MathWorks' WLAN Toolbox and Linux's ath11k driver.
"""

from functools import lru_cache
from typing import Literal, NamedTuple

from testbed.common.errors import UsageError
from testbed.common.plurals import counted
from testbed.phy.catalogue import load_waveform
from testbed.phy.ht_signal import LONG_GUARD, SHORT_GUARD, HtSignal
from testbed.phy.layout import Layout, layout_for
from testbed.phy.waveform import Waveform

Kind = Literal["data", "ht", "vht", "he", "eht"]  # the last four are 802.11n, ac, ax and be
STANDARDS = {"ht": "802.11n", "vht": "802.11ac", "he": "802.11ax", "eht": "802.11be"}
_UNEQUAL_MCS_STREAMS = [2] * 6 + [3] * 14 + [4] * 24  # of MCS 33 to 76


class Format(NamedTuple):
    """What a frame's later header says. None is "not told"."""

    kind: Kind
    mcs: int | None = None
    streams: int | None = None  # spatial streams
    width_mhz: int | None = None
    short_guard: bool | None = None
    smoothing: bool | None = None  # the sender allows its channel to be smoothed over the carriers
    remarks: tuple[str, ...] = ()

    @property
    def is_decodable(self) -> bool:
        """By an HT waveform that has all eight modes."""
        is_plain = self.remarks in ((), ("A-MPDU",))
        return self.kind == "ht" and self.mcs in range(8) and self.width_mhz == 20 and is_plain

    @property
    def name(self) -> str:
        """Such as "802.11n, MCS 7, 1 stream, 20 MHz, short guard"."""
        parts = [
            STANDARDS[self.kind],
            self.mcs is not None and f"MCS {self.mcs}",
            self.streams and counted(self.streams, "stream"),
            self.width_mhz and f"{self.width_mhz} MHz",
            self.short_guard and "short guard",
        ]
        return ", ".join([*(part for part in parts if isinstance(part, str)), *self.remarks])


def damaged(kind: Kind) -> Format:
    return Format(kind, remarks=("damaged header",))


@lru_cache(1024)
def ht_format(signal: HtSignal) -> Format:
    mcs = signal.mcs
    streams = mcs // 8 + 1 if mcs < 32 else 1 if mcs == 32 else _UNEQUAL_MCS_STREAMS[mcs - 33] if mcs < 77 else None
    remarks = {
        "invalid MCS": streams is None,
        "STBC": signal.stbc,
        "LDPC": signal.ldpc,
        "extension streams": signal.extension_streams,
        "A-MPDU": signal.aggregation,
        "no data": not signal.length,
    }
    width_mhz, said = 40 if signal.is_40_mhz else 20, tuple(word for word, is_so in remarks.items() if is_so)
    return Format("ht", mcs, streams, width_mhz, bool(signal.short_guard), bool(signal.smoothing), said)


def vht_format(word: int) -> Format:
    """From the bits of VHT-SIG-A, the first one lowest."""
    width_mhz, stbc, group, short_guard = 20 << (word & 3), word >> 3 & 1, word >> 4 & 63, bool(word >> 24 & 1)
    if group not in (0, 63):
        return Format("vht", width_mhz=width_mhz, short_guard=short_guard, remarks=("multi-user",))
    streams = ((word >> 10 & 7) + 1) >> stbc  # the block code sends each stream as two
    return Format("vht", word >> 28 & 15, streams or None, width_mhz, short_guard, remarks=("STBC",) * stbc)


def he_format(word: int, legacy_length: int, is_extended: bool) -> Format:
    """From the bits of HE-SIG-A, the first one lowest. L-SIG's length tells which of its forms it has."""
    if legacy_length % 3 == 2 and not is_extended:
        width_mhz = (20, 40, 80, 160, 80, 80, 160, 160)[word >> 15 & 7]  # the last four have holes
        return Format("he", width_mhz=width_mhz, remarks=("multi-user",))
    if not word & 1:
        return Format("he", width_mhz=20 << (word >> 24 & 3), remarks=("triggered",))
    stbc = word >> 35 & ~word >> 7 & 1  # beside the bit for dual carriers it chooses a guard instead
    has_midambles = word >> 41 & 1  # their spacing takes a bit of the streams
    streams = ((word >> 23 & (3 if has_midambles else 7)) + 1) >> stbc
    width_mhz, remarks = (
        20 if is_extended else 20 << (word >> 19 & 3),
        ("STBC",) * stbc + ("extended range",) * is_extended,
    )
    return Format("he", word >> 3 & 15, streams or None, width_mhz, remarks=remarks)


@lru_cache(16)
def legacy_waveform(waveform: Waveform) -> Waveform:
    """The waveform whose preamble and header open every frame: 802.11a for an HT waveform, and else its own."""
    if not waveform.is_ht:
        return waveform
    kept = ("bandwidth", "oversampling", "rolloff", "flat", "decode_with")
    return load_waveform("wifi", **{key: waveform.description.get(key) for key in kept})


def ht_layout(waveform: Waveform, signal: HtSignal) -> Layout | None:
    """The layout of the frame that HT-SIG announces; None if this waveform does not decode such a frame."""
    if not waveform.is_ht or not ht_format(signal).is_decodable:
        return None
    sent = _as_sent(waveform, signal.short_guard, signal.aggregation, signal.smoothing)
    mode = next((mode for mode in sent.modes if mode.signal == signal.mcs), None)
    try:
        return layout_for(sent, mode, signal.length) if mode else None
    except UsageError:  # more than a frame can hold
        return None


@lru_cache(32)
def _as_sent(waveform: Waveform, short_guard: int, aggregation: int, smoothing: int) -> Waveform:
    guard, framing = SHORT_GUARD if short_guard else LONG_GUARD, "a-mpdu" if aggregation else "mpdu"
    if (guard, framing, bool(smoothing)) == (waveform.guard, waveform.framing, waveform.smoothing):
        return waveform
    any_burst = {"mcs": waveform.modes[0].signal, "length": 100}  # the default one may not exist with another guard
    return load_waveform(waveform, guard=guard, framing=framing, smoothing=bool(smoothing), **any_burst)
