"""Between a PSDU's bytes and the bits that enter the encoder: check sums, scrambling, tail and padding.

- `mpdu`: 802.11a's SERVICE field, then bytes that end in a CRC-32 (17.3.5).
- `a-mpdu`: the same with several such frames, as 802.11n aggregates them.
- `pdu-train`: 54-byte PDUs that each end in a CRC-24. As in HIPERLAN/2's broadcast channel, the first four bits go
  unscrambled and set the scrambler.
- `raw`: the bytes as they are.
"""

from itertools import accumulate, pairwise

import numpy as np

from testbed.common.arrays import Bits
from testbed.common.errors import UsageError
from testbed.common.jit import kernel
from testbed.phy import mac
from testbed.phy.mac import FCS_BYTES
from testbed.phy.sequences import SCRAMBLER, SCRAMBLER_PERIOD
from testbed.phy.waveform import Waveform

MPDU, PDU_TRAIN, RAW = range(3)
KINDS = {"mpdu": MPDU, "a-mpdu": MPDU, "pdu-train": PDU_TRAIN, "raw": RAW}  # as compiled code knows them
SERVICE_BITS = 16
_SUBFRAME_OVERHEAD = mac.DELIMITER_BYTES + FCS_BYTES
PDU_BYTES, PDU_CRC_BYTES = 54, 3
COUNTER_BITS = 4
DEFAULT_SCRAMBLER_STATE = 0b1011101
_CRC24_POLYNOMIAL = 0x1000663  # x^24 + x^10 + x^9 + x^6 + x^5 + x + 1

# The SERVICE field opens with seven zeros, so its first seven bits are the scrambler's own.
_STATE_FROM_OPENING = np.argsort(SCRAMBLER[:, :7] @ (1 << np.arange(7)))
# For each state, the eight bits from each phase on, as a byte.
_SCRAMBLER_BYTES = np.bitwise_or.reduce([np.roll(SCRAMBLER, -bit, axis=1) << bit for bit in range(8)])


def psdu_offset(waveform: Waveform) -> int:
    """How many bits go before the PSDU."""
    return SERVICE_BITS if waveform.has_mpdus else 0


def framed_bits(waveform: Waveform, length: int) -> int:
    return psdu_offset(waveform) + 8 * length + waveform.code.memory


def shortest_length(waveform: Waveform) -> int:
    return PDU_BYTES if waveform.framing == "pdu-train" else 1


def longest_length(waveform: Waveform, n_bits: int) -> int:
    """The longest PSDU that `n_bits` framed bits hold."""
    length = (n_bits - framed_bits(waveform, 0)) // 8
    return length - length % shortest_length(waveform)


def check_length(waveform: Waveform, length: int) -> None:
    if length < 1:
        raise UsageError(f"a 'length' of {length} holds nothing; give 1 byte or more")
    if length % shortest_length(waveform):
        fit = max(round(length / PDU_BYTES), 1) * PDU_BYTES
        raise UsageError(f"a 'length' of {length} is not a whole number of {PDU_BYTES}-byte PDUs; try {fit}")


def content_length(waveform: Waveform, length: int) -> int:
    """Bytes of a PSDU that are not check sums."""
    if waveform.framing == "pdu-train":
        return length // PDU_BYTES * (PDU_BYTES - PDU_CRC_BYTES)
    if waveform.framing == "a-mpdu":
        return length - len(mac.mpdu_lengths(length)) * _SUBFRAME_OVERHEAD
    return length - FCS_BYTES if waveform.framing == "mpdu" else length


def seal(waveform: Waveform, content: bytes) -> bytes:
    """The PSDU that carries `content`. A last PDU is filled up with zeros."""
    if waveform.framing == "mpdu":
        return mac.with_fcs(content)
    if waveform.framing == "a-mpdu":
        count = -(-len(content) // (mac.SUBFRAME_BYTES - _SUBFRAME_OVERHEAD))
        sizes = mac.mpdu_lengths(len(content) + count * _SUBFRAME_OVERHEAD)
        edges = pairwise(accumulate((size - FCS_BYTES for size in sizes), initial=0))
        return mac.aggregate(mac.with_fcs(content[start:stop]) for start, stop in edges)
    if waveform.framing == "raw":
        return content
    size = PDU_BYTES - PDU_CRC_BYTES
    parts = (content[start : start + size].ljust(size, b"\0") for start in range(0, len(content), size))
    return b"".join(part + crc24(np.frombuffer(part, np.uint8)).to_bytes(PDU_CRC_BYTES, "big") for part in parts)


def content_of(waveform: Waveform, psdu: bytes) -> bytes:
    if waveform.framing == "pdu-train":
        return np.frombuffer(psdu, np.uint8).reshape(-1, PDU_BYTES)[:, :-PDU_CRC_BYTES].tobytes()
    if waveform.framing == "a-mpdu":
        return b"".join(each.of(psdu)[:-FCS_BYTES] for each in mac.subframes(psdu)[0])
    return psdu[: max(content_length(waveform, len(psdu)), 0)]


def checks_hold(waveform: Waveform, psdu: bytes) -> bool | None:
    """Whether every check sum is right; None if the framing has none."""
    if waveform.framing == "raw":
        return None
    if waveform.framing == "mpdu":
        return mac.fcs_holds(psdu)
    if waveform.framing == "a-mpdu":
        return mac.subframes(psdu)[1]
    return all(pdu_verdicts(psdu))


def pdu_verdicts(psdu: bytes) -> list[bool]:
    """Whether the CRC of each PDU in a train holds."""
    pdus = np.frombuffer(psdu, np.uint8).reshape(-1, PDU_BYTES)
    return [crc24(pdu[:-PDU_CRC_BYTES]) == int.from_bytes(pdu[-PDU_CRC_BYTES:].tobytes(), "big") for pdu in pdus]


@kernel
def crc24(data: Bits) -> int:
    """The remainder of (n,) bytes, highest bit first, from a register of ones."""
    register = 0xFFFFFF
    for byte in data:
        register ^= int(np.int64(byte)) << 16
        for _ in range(8):
            register = register << 1 ^ (register >> 23) * _CRC24_POLYNOMIAL
    return register


def frame_bits(waveform: Waveform, psdu: bytes, n_padded: int, state: int = DEFAULT_SCRAMBLER_STATE) -> Bits:
    """(n_padded,) bits for the encoder. `state` is the scrambler's, for `mpdu`."""
    start = psdu_offset(waveform)
    end = start + 8 * len(psdu)
    bits = np.zeros(end + waveform.code.memory, np.uint8)
    bits[start:end] = np.unpackbits(np.frombuffer(psdu, np.uint8), bitorder="little")
    if waveform.has_mpdus:
        bits[:end] ^= np.resize(SCRAMBLER[state], end)
    elif waveform.framing == "pdu-train":
        bits[COUNTER_BITS:end] ^= np.resize(SCRAMBLER[_scrambling(bits, PDU_TRAIN)[0]], end - COUNTER_BITS)
    pad(bits, KINDS[waveform.framing], padded := np.empty(n_padded, np.uint8))
    return padded


@kernel
def _scrambling(bits: Bits, kind: int) -> tuple[int, int]:
    """The scrambler's state, which the opening bits give away, and the first bit that it acts on."""
    if kind == PDU_TRAIN:
        return 0b1110000 | int(8 * bits[0] + 4 * bits[1] + 2 * bits[2] + bits[3]), COUNTER_BITS
    opening = 0
    for index in range(7):
        opening |= bits[index] << index
    return int(_STATE_FROM_OPENING[opening]) if kind == MPDU else DEFAULT_SCRAMBLER_STATE, 0


@kernel
def pad(bits: Bits, kind: int, padded: Bits) -> None:
    """Fill in `padded`: the bits up to the end of the tail, then scrambled zeros. Blind methods need random padding."""
    state, first = _scrambling(bits, kind)
    for index in range(len(bits)):
        padded[index] = bits[index]
    for index in range(len(bits), len(padded)):
        padded[index] = SCRAMBLER[state, (index - first) % SCRAMBLER_PERIOD]


@kernel
def is_padded(bits: Bits, n_framed: int, n_tail: int, kind: int) -> bool:
    """Whether the first `n_framed` bits end in a tail of zeros, and the rest are as `pad` makes them."""
    state, first = _scrambling(bits, kind)
    for index in range(n_framed - n_tail, len(bits)):
        if bits[index] != (SCRAMBLER[state, (index - first) % SCRAMBLER_PERIOD] if index >= n_framed else 0):
            return False
    return True


@kernel
def read_psdu(bits: Bits, kind: int, psdu: Bits) -> None:
    """Fill in the bytes that decoded bits hold, unscrambled; each has its lowest bit first."""
    (state, first), start = _scrambling(bits, kind), SERVICE_BITS if kind == MPDU else 0
    masks, phase = _SCRAMBLER_BYTES[0 if kind == RAW else state], (start - first) % SCRAMBLER_PERIOD
    octets = bits[start : start + 8 * len(psdu)].view(np.uint64)
    for index in range(len(psdu)):
        # The product gathers the lowest bits of eight bytes in its highest byte.
        psdu[index] = octets[index] * np.uint64(0x0102040810204080) >> np.uint64(56) ^ masks[np.uint64(phase)]
        phase += 8 if phase < SCRAMBLER_PERIOD - 8 else 8 - SCRAMBLER_PERIOD
    psdu[0] ^= masks[(start - first) % SCRAMBLER_PERIOD] & (1 << max(first - start, 0)) - 1
