"""Soft-decision Viterbi decoding of rate-1/2 convolutional codes.

Each step updates all states at once. Numba does not vectorise that by itself, so it is written in LLVM's portable
vector types; `tests/phy/test_coding.py` holds the plain algorithm. A step must wait for the one before, so the search
runs from both ends at once and joins them at the best state in the middle. That still finds the likeliest path.

A state is the last `memory` input bits, newest highest. States 2j and 2j + 1 both lead to j and j + half. Every
generator here taps the newest and the oldest bit, so those four branches share one metric, up to its sign.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from testbed.common.arrays import Bits, Ints
from testbed.common.jit import kernel

STEPS_PER_CENTRING = 8  # keeps the metrics within 16 bits
_MIRRORED = np.array([int(f"{state:06b}"[::-1], 2) for state in range(64)])
_I16, _I32, _I64 = ir.IntType(16), ir.IntType(32), ir.IntType(64)


def _emit_search(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    half, n_bits = signature.args[0].literal_value, arguments[4]
    lanes, flags = ir.VectorType(_I16, half), ir.IntType(half)
    signs, metrics, steps = (
        context.make_array(kind)(context, builder, value).data
        for kind, value in zip(signature.args[1:4], arguments[1:4], strict=True)
    )

    def part(array: Any, start: Any, kind: Any, index: int) -> Any:
        """A pointer to the `index`-th value of this kind from `array[start]` on."""
        return builder.gep(builder.bitcast(builder.gep(array, [start]), kind.as_pointer()), [_I64(index)])

    def shuffle(first: Any, second: Any, places: Sequence[int]) -> Any:
        return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, len(places)), list(places)))

    def in_every_lane(twice: Any) -> Any:
        single = builder.insert_element(ir.VectorType(_I32, 1)(None), builder.load(twice), _I32(0))
        return builder.bitcast(shuffle(single, single, [0] * (half // 2)), lanes)

    def advance(time: Any, signs: list[Any], slots: list[Any]) -> None:
        low, high = (builder.load(slot) for slot in slots)
        even, odd = (shuffle(low, high, range(first, 2 * half, 2)) for first in (0, 1))
        total, difference = (in_every_lane(part(steps, time, _I32, index)) for index in (0, 1))
        branch = builder.mul(signs[0], builder.select(builder.icmp_signed("==", *signs), total, difference))
        for bit, (plus, minus) in enumerate([(builder.add, builder.sub), (builder.sub, builder.add)]):
            from_even, from_odd = plus(even, branch), minus(odd, branch)
            odd_wins = builder.icmp_signed(">", from_odd, from_even)
            builder.store(builder.select(odd_wins, from_odd, from_even), slots[bit])
            builder.store(builder.bitcast(odd_wins, flags), part(steps, time, flags, bit))

    def centre(slots: list[Any]) -> None:
        low = builder.load(slots[0])
        for slot in slots:
            builder.store(builder.sub(builder.load(slot), shuffle(low, low, [0] * half)), slot)

    # Of the four rows, two belong to the search from the start and two to that from the end.
    sign_rows = [builder.load(part(signs, _I64(0), lanes, row), align=2) for row in range(4)]
    metric_rows = [part(metrics, _I64(0), lanes, row) for row in range(4)]
    slots = [cgutils.alloca_once_value(builder, builder.load(row, align=2)) for row in metric_rows]
    with cgutils.for_range(builder, builder.sdiv(n_bits, _I64(2))) as loop:
        advance(loop.index, sign_rows[:2], slots[:2])
        advance(builder.sub(builder.sub(n_bits, _I64(1)), loop.index), sign_rows[2:], slots[2:])
        with builder.if_then(builder.icmp_signed("==", builder.urem(loop.index, _I64(STEPS_PER_CENTRING)), _I64(0))):
            centre(slots[:2])
            centre(slots[2:])
    for row, slot in zip(metric_rows, slots, strict=True):
        builder.store(builder.load(slot), row, align=2)


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _search(context: Any, half: Any, signs: Any, metrics: Any, steps: Any, n_bits: Any) -> Any:
    """Bring `metrics` (2, states) to the middle.

    Each word of `steps` (n_bits,) comes as `_branch_words` makes it, and is left holding each state's dropped bit.
    """
    return types.void(half, signs, metrics, steps, n_bits), _emit_search


@kernel
def viterbi(soft: Ints, signs: Ints, n_bits: int) -> Bits:
    """The likeliest (n_bits,) input that starts and ends in state zero. `soft` is int16, positive for a one.

    `signs` (2, 2, states / 2) is, forwards and then backwards in time, each of the encoder's outputs as ±1 for a zero
    that enters an even state.
    """
    half, middle = signs.shape[2], n_bits // 2
    memory = 6 if half == 32 else 4
    if n_bits % 2 or middle < memory or len(soft) < 2 * n_bits:
        raise ValueError("needs an even number of bits, twice the code's memory or more, and two soft bits for each")
    metrics, steps = np.full((2, 2 * half), -8000, np.int16), _branch_words(soft, n_bits)
    metrics[:, 0] = 0
    if half == 32:
        _search(32, signs, metrics, steps, n_bits)
    else:
        _search(8, signs, metrics, steps, n_bits)

    best, early, late = -(1 << 20), 0, 0
    for state in range(2 * half):
        mirrored = _MIRRORED[state] >> 6 - memory  # the same bits, as seen from the end
        if metrics[0, state] + metrics[1, mirrored] > best:
            best, early, late = metrics[0, state] + metrics[1, mirrored], state, mirrored
    bits = np.zeros(memory + n_bits, np.uint8)  # after the zeros that the encoder starts with
    for age in range(memory):
        bits[middle + age] = early >> age & 1
    for step in range(middle):
        before, after = np.uint64(middle - 1 - step), np.uint64(middle + step)
        older, newer = steps[before] >> (early & 2 * half - 1) & 1, steps[after] >> (late & 2 * half - 1) & 1
        bits[before], bits[after + np.uint64(memory)] = older, newer
        early, late = 2 * early + older, 2 * late + newer
    return bits[memory:].copy()


@kernel
def _branch_words(soft: Ints, n_bits: int) -> Ints:
    """(n_bits,) for each step the sum of its two soft bits twice, then their difference twice, as 16 bits each.

    Twice, because a processor spreads 32 bits over a vector for free, and 16 bits not.
    """
    words = np.empty(2 * n_bits, np.uint32)
    for step in range(n_bits):
        first, second = soft[2 * step], soft[2 * step + 1]
        words[2 * step], words[2 * step + 1] = np.uint16(first + second) * 0x10001, np.uint16(first - second) * 0x10001
    return words.view(np.int64)
