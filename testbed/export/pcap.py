"""Frames for Wireshark: pcap with a radiotap header (https://www.radiotap.org)."""

import struct
import time
from collections import deque
from pathlib import Path

from testbed.common.errors import UsageError
from testbed.export.output import Output
from testbed.iq.outputs import Paths, append, create
from testbed.iq.resample import Resampled
from testbed.iq.stream import Block
from testbed.phy.description import NAMING_BANDWIDTH_MHZ
from testbed.phy.formats import legacy_waveform
from testbed.phy.mac import Subframe
from testbed.phy.schedule import schedule
from testbed.phy.waveform import Waveform
from testbed.receiver.results.burst import Burst

_NANOSECOND_MAGIC, _LINK_RADIOTAP, _MAX_PACKET_BYTES = 0xA1B23C4D, 127, 262_144
_TSFT, _FLAGS, _RATE, _CHANNEL, _DB_SIGNAL, _DB_NOISE = (1 << bit for bit in (0, 1, 2, 3, 12, 13))
_MCS, _A_MPDU = 1 << 19, 1 << 20
_MCS_ALL_KNOWN, _SHORT_GUARD = 0x7F, 0x04  # flags of 0 are 20 MHz, HT-mixed, the convolutional code and no STBC
_LAST_IS_KNOWN, _IS_LAST = 0x04, 0x08
_HAS_FCS, _BAD_FCS = 0x10, 0x40
_OFDM, _BAND_2_GHZ, _BAND_5_GHZ = 0x40, 0x80, 0x100
_CLOCK_FLAGS = {10e6: 0x4000, 5e6: 0x8000}  # half and quarter rate


def check_pcap_waveform(waveform: Waveform) -> None:
    if not waveform.has_mpdus:
        raise UsageError(f"waveform {waveform.name} carries no 802.11 frames for --pcap; use --jsonl for its bytes")


class PcapFrames(Output):
    """Every decoded frame, those with a bad FCS flagged, and an aggregate's one by one.

    Times count from the start of a file, or are the clock's.
    """

    def __init__(
        self, path: Path, source: Resampled, waveform: Waveform, force: bool = False, inputs: Paths = ()
    ) -> None:
        check_pcap_waveform(waveform)
        self._source, self._waveform = source, waveform
        # From which sample on each frequency held, newest first: a burst may be reported after the next retuning.
        self._tunings: deque[tuple[float, float]] = deque([(0, source.info.frequency_hz or 0)], maxlen=64)
        self._n_aggregates = 0
        # The timer marks the frame's first bit, which follows the preamble and the header.
        self._lead, self._legacy_lead = (schedule(each, 0).n_samples for each in (waveform, legacy_waveform(waveform)))
        self._file = create(path, force, inputs)
        append(self._file, struct.pack("<IHHiIII", _NANOSECOND_MAGIC, 2, 4, 0, 0, _MAX_PACKET_BYTES, _LINK_RADIOTAP))

    def block(self, block: Block) -> None:
        frequency_hz = self._source.tuned_hz() or 0
        if len(block.samples) and frequency_hz != self._tunings[0][1]:
            self._tunings.appendleft((block.start, frequency_hz))

    def burst(self, burst: Burst) -> None:
        if burst.psdu is None:
            return
        start_ns = round(1e9 * max(burst.start, 0) / self._source.source_rate_hz)
        seconds, nanoseconds = divmod(time.time_ns() if self._source.info.live else start_ns, 10**9)
        for mpdu in [Subframe(0, len(burst.psdu), bool(burst.fcs_ok))] if burst.mpdus is None else burst.mpdus:
            packet = self._radiotap(burst, mpdu, start_ns) + mpdu.of(burst.psdu)
            kept = packet[:_MAX_PACKET_BYTES]
            append(self._file, struct.pack("<IIII", seconds, nanoseconds, len(kept), len(packet)) + kept)
        self._n_aggregates += burst.mpdus is not None

    def close(self) -> None:
        self._file.close()

    def _radiotap(self, burst: Burst, mpdu: Subframe, start_ns: int) -> bytes:
        waveform = self._waveform
        lead_s = (self._lead if burst.format else self._legacy_lead) / waveform.bandwidth_hz
        present = _TSFT | _FLAGS | _DB_SIGNAL | _DB_NOISE
        fields = struct.pack("<QB", round(start_ns / 1e3 + lead_s * 1e6), _HAS_FCS | (0 if mpdu.fcs_ok else _BAD_FCS))
        half_mbps = 2.0 * burst.rate_mbps * waveform.bandwidth_hz / (1e6 * NAMING_BANDWIDTH_MHZ)
        if half_mbps.is_integer() and 0 < half_mbps < 128 and not burst.format:
            present |= _RATE
            fields += bytes([int(half_mbps)])
        middle = burst.start + burst.n_samples / 2
        mhz = round(next((hz for start, hz in self._tunings if start <= middle), 0) / 1e6)
        if 0 < mhz < 1 << 16:
            band = _BAND_2_GHZ if 2400 <= mhz < 2500 else _BAND_5_GHZ if mhz >= 4900 else 0
            present |= _CHANNEL
            fields = fields.ljust(10, b"\0")  # each field is aligned to its size
            fields += struct.pack("<HH", mhz, _OFDM | band | _CLOCK_FLAGS.get(waveform.bandwidth_hz, 0))
        # No level is known in dBm, so the noise is the reference and the signal is the SNR.
        fields += bytes([round(min(max(burst.snr_db, 0), 255)), 0])
        if burst.format:
            present |= _MCS
            fields += bytes([_MCS_ALL_KNOWN, _SHORT_GUARD if burst.format.short_guard else 0, burst.format.mcs or 0])
        if burst.mpdus:
            present |= _A_MPDU
            flags = _LAST_IS_KNOWN | _IS_LAST * (mpdu is burst.mpdus[-1]) if burst.fcs_ok else 0
            fields += bytes(-len(fields) % 4) + struct.pack("<IHxx", self._n_aggregates % 2**32, flags)
        return struct.pack("<BBHI", 0, 0, 8 + len(fields), present) + fields
