"""The input of a convolutional encoder, straight from hard decisions that are free of errors.

No path can beat a codeword that agrees with every hard decision, so such a frame needs no Viterbi search.
"""

from itertools import product

import numpy as np

from testbed.common.arrays import Bits, Ints
from testbed.common.jit import kernel
from testbed.phy.demapping import NOT_SENT
from testbed.phy.viterbi import sent_pair

NO_CODEWORD = 64  # in place of a state
STEPS = 3  # of the encoder, that one look-up takes


def _next_states(memory: int) -> Bits:
    """(3**6, 64): the state after three steps, by their six coded bits as digits in base 3 and by the state before."""
    step = np.full((9, NO_CODEWORD + 1), NO_CODEWORD, np.uint8)
    for register in reversed(range(2 << memory)):  # where neither bit was sent, the input counts as a zero
        first, second = divmod(sent_pair(memory, register, False), 2)
        for digits in product((first, NOT_SENT), (second, NOT_SENT)):
            step[3 * digits[0] + digits[1], register >> 1] = register % (1 << memory)
    return step[:, step[:, step]].transpose(2, 1, 0, 3).reshape(9**STEPS, -1)[:, :NO_CODEWORD]


_NEXT_STATES = np.ascontiguousarray([_next_states(memory) for memory in (4, 6)])
_INPUTS = np.array([[state >> 2 & 1, state >> 1 & 1, state & 1, 0] for state in range(64)], np.uint8)  # that led to it


@kernel
def invert_encoder(hard: Bits, sources: Ints, memory: int, bits: Bits) -> bool:
    """Whether `hard[sources]` begins with a codeword, in which NOT_SENT fits any bit. If so, `bits` is its input."""
    n_blocks = (len(bits) + STEPS - 1) // STEPS
    next_states, state = _NEXT_STATES[memory // 6], np.uint8(0)
    inputs = np.empty(STEPS * n_blocks + 1, np.uint8)
    for block in range(n_blocks):
        digits = 0
        for place in range(2 * STEPS):
            digits = 3 * digits + hard[sources[2 * STEPS * block + place]]
        state = next_states[np.uint64(digits), state]
        if state == NO_CODEWORD:
            return False
        for step in range(STEPS + 1):  # four bytes are copied as one word
            inputs[STEPS * block + step] = _INPUTS[state, step]
    for step in range(len(bits)):
        bits[step] = inputs[step]
    return True
