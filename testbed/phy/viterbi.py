"""Soft-decision Viterbi decoding of rate-1/2 convolutional codes.

Each step updates all states at once. Numba does not vectorise that by itself, so it is written in LLVM's portable
vector types; `tests/phy/test_coding.py` holds the plain algorithm. A step must wait for the one before, so the search
runs from both ends at once and joins them at the best state in the middle. That still finds the likeliest path.

A state is the last `memory` input bits, newest lowest, so states j and j + half both lead to 2j and 2j + 1. No step
records its decisions. Instead each metric starts a block of steps with its state's oldest bits as its own lowest, and
the survivor brings this tag along. At the block's end the tag tells which state the path came from.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from testbed.common.arrays import Bits, Ints
from testbed.common.jit import kernel
from testbed.common.numba_internals import array_data, for_range, for_range_slice, stack_variable

GENERATORS = {6: (0o133, 0o171), 4: (0o23, 0o35)}  # by memory; the highest bit taps the newest input
BLOCK_STEPS = 3  # and so many bits has a tag
TAG_MASK = (1 << BLOCK_STEPS) - 1
# Of the states in which the encoder does not start. Any state is at most 12 soft bits from any other, so no path wins
# or loses more than 12 * SOFT_LIMIT, which is less; twice the handicap just fits the 13 bits above the tag.
HANDICAP = 2048
_MIRRORED = np.array([int(f"{state:06b}"[::-1], 2) for state in range(64)])
_I8, _I16, _I32, _I64 = (ir.IntType(width) for width in (8, 16, 32, 64))


def sent_pair(memory: int, register: int, is_backwards: bool) -> int:
    """The encoder's two bits as a number, for `memory + 1` inputs of which the search met the lowest last."""
    newest_highest = register if is_backwards else int(f"{register:0{memory + 1}b}"[::-1], 2)
    first, second = ((newest_highest & generator).bit_count() % 2 for generator in GENERATORS[memory])
    return 2 * first + second


def _emit_search(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    memory, n_steps = signature.args[0].literal_value, arguments[4]
    states, half = range(1 << memory), 1 << memory - 1
    rows = ir.VectorType(_I64, 1), ir.VectorType(_I16, len(states)), ir.VectorType(_I8, len(states))
    branches, metrics, tags = (
        builder.bitcast(array_data(context, builder, kind, array), row.as_pointer())
        for kind, array, row in zip(signature.args[1:4], arguments[1:4], rows, strict=True)
    )

    def constant(values: Sequence[int], kind: Any = _I16) -> Any:
        return ir.Constant(ir.VectorType(kind, len(values)), list(values))

    def pick(vector: Any, places: Sequence[int], more: Any = None) -> Any:
        return builder.shuffle_vector(vector, more or vector, constant(places, _I32))

    def advance(step: Any) -> None:
        for is_backwards, slot in zip((False, True), slots, strict=True):
            time = builder.sub(builder.sub(n_steps, _I64(1)), step) if is_backwards else step
            # Repeated all along a vector, since processors pick fastest from among eight neighbours.
            repeated = pick(builder.load(builder.gep(branches, [time]), align=4), [0] * (half // 4))
            branch, before, survivors = builder.bitcast(repeated, ir.VectorType(_I16, half)), builder.load(slot), []
            for bit in (0, 1):
                places = [state % half // 8 * 8 + sent_pair(memory, 2 * state + bit, is_backwards) for state in states]
                rivals = builder.add(before, pick(branch, places))
                low, high = pick(rivals, states[:half]), pick(rivals, states[half:])
                survivors.append(builder.select(builder.icmp_signed(">", high, low), high, low))
            builder.store(pick(survivors[0], [state // 2 + state % 2 * half for state in states], survivors[1]), slot)

    def tag_afresh(slot: Any) -> None:
        untagged = builder.and_(builder.load(slot), constant([~TAG_MASK] * len(states)))
        centred = builder.sub(untagged, pick(untagged, [0] * len(states)))
        builder.store(builder.add(centred, constant([state >> memory - BLOCK_STEPS for state in states])), slot)

    start = constant([-HANDICAP << BLOCK_STEPS if state else 0 for state in states])
    slots = [stack_variable(builder, start) for _ in range(2)]
    middle = builder.udiv(n_steps, _I64(2))
    n_odd = builder.urem(middle, _I64(BLOCK_STEPS))  # steps before the first block: they drop only the starting zeros
    with for_range(builder, n_odd) as loop:
        advance(loop.index)
    with for_range_slice(builder, n_odd, middle, _I64(BLOCK_STEPS)) as (first, block):
        for slot in slots:
            tag_afresh(slot)
        for offset in range(BLOCK_STEPS):
            advance(builder.add(first, _I64(offset)))
        for side, slot in enumerate(slots):
            row = builder.gep(tags, [builder.add(builder.add(block, block), _I64(side))])
            builder.store(builder.trunc(builder.load(slot), rows[2]), row, align=1)
    for side, slot in enumerate(slots):
        builder.store(builder.load(slot), builder.gep(metrics, [_I64(side)]), align=2)


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _search(context: Any, memory: Any, branches: Any, metrics: Any, tags: Any, n_steps: Any) -> Any:
    """Go from both ends of `branches` to the middle, and leave the `metrics` (2, states) that reach it.

    `tags` (n_blocks, 2, states) gets the low byte of the metrics after each block.
    """
    return types.void(memory, branches, metrics, tags, n_steps), _emit_search


@kernel
def viterbi(soft: Ints, memory: int, n_bits: int) -> Bits:
    """The likeliest (n_bits,) input that starts and ends in state zero.

    `soft` is int16, positive for a one, and within ±SOFT_LIMIT. `memory` picks the GENERATORS.
    """
    middle, n_states = n_bits // 2, 1 << memory
    if n_bits % 2 or middle < memory or len(soft) < 2 * n_bits:
        raise ValueError("needs an even number of bits, twice the code's memory or more, and two soft bits for each")
    bits = np.zeros(memory + n_bits, np.uint8)  # after the zeros that the encoder starts with
    branches, metrics = _branch_metrics(soft, n_bits), np.empty((2, n_states), np.int16)
    tags = np.empty((middle // BLOCK_STEPS, 2, n_states), np.uint8)
    if memory == 6:
        _search(6, branches, metrics, tags, n_bits)
    else:
        _search(4, branches, metrics, tags, n_bits)

    best, early, late = -(1 << 20), 0, 0
    for state in range(n_states):
        mirrored = _MIRRORED[state] >> 6 - memory  # the same bits, as seen from the end
        total = (metrics[0, state] >> BLOCK_STEPS) + (metrics[1, mirrored] >> BLOCK_STEPS)
        if total > best:
            best, early, late = total, state, mirrored
    for age in range(memory):
        bits[middle + age] = late >> age & 1
    for count in range(len(tags)):
        block, reach = np.uint64(len(tags) - 1 - count), count * BLOCK_STEPS
        older, newer = tags[block, 0, np.uint64(early)] & TAG_MASK, tags[block, 1, np.uint64(late)] & TAG_MASK
        for age in range(BLOCK_STEPS):
            bits[np.uint64(middle - 1 - reach - age)] = older >> age & 1
            bits[np.uint64(middle + memory + reach + age)] = newer >> age & 1
        early, late = (early | older << memory) >> BLOCK_STEPS, (late | newer << memory) >> BLOCK_STEPS
    return bits[memory:]


@kernel
def _branch_metrics(soft: Ints, n_steps: int) -> Ints:
    """Four int16 a step: for each pair that may be sent, the sum of the soft bits at its ones, above the tag."""
    words = np.empty(2 * n_steps, np.uint32)  # two metrics in each, which vectorises
    for step in range(n_steps):
        first, second = np.uint16(soft[2 * step] << BLOCK_STEPS), np.uint16(soft[2 * step + 1] << BLOCK_STEPS)
        words[2 * step], words[2 * step + 1] = second << 16, first | (first + second) << 16
    return words
