"""The tuned coding and mapping kernels against plain versions of themselves."""

import numpy as np
import pytest

from testbed.phy.coding import CODES, PUNCTURING, kept_positions
from testbed.phy.constellations import CONSTELLATIONS, map_bits, nearest_points
from testbed.phy.demapping import NOT_SENT, SOFT_LIMIT, hard_bits, soft_bits
from testbed.phy.encoder_inverse import invert_encoder
from testbed.phy.framing import crc24


def plain_encode(code, bits):
    taps = [[int(digit) for digit in f"{generator:0{code.memory + 1}b}"] for generator in code.generators]
    return np.stack([np.convolve(bits, tap)[: len(bits)] % 2 for tap in taps], axis=1).ravel()


def plain_viterbi(code, soft):
    """The input that ends in state zero, and whose codeword correlates best with `soft`."""
    registers = np.arange(2 << code.memory)  # newest bit highest: a state, and the bit that leaves it
    signs = 2.0 * (np.bitwise_count(registers[:, None] & np.array(code.generators)) % 2) - 1
    n_states = 1 << code.memory
    metrics, choices = np.r_[0, np.full(n_states - 1, -np.inf)], []
    for pair in soft.reshape(-1, 2):
        rivals = (metrics[registers % n_states] + signs @ pair).reshape(n_states, 2)
        choices.append(rivals.argmax(axis=1))
        metrics = rivals.max(axis=1)
    state, bits = 0, []
    for choice in reversed(choices):
        bits.append(state >> code.memory - 1)
        state = (2 * state + choice[state]) % n_states
    return np.array(bits[::-1])


def assert_a_best_path(code, soft):
    def merit(decoded):  # equally good paths may differ
        return (2 * plain_encode(code, decoded.astype(int)) - 1) @ soft.astype(int)

    tuned = code.decode(soft, len(soft) // 2)
    assert merit(tuned) == merit(plain_viterbi(code, soft))
    assert not tuned[-code.memory :].any()


@pytest.mark.parametrize("name", ["k7", "k5"])
def test_the_encoder_is_a_convolution(name, rng):
    bits = rng.integers(0, 2, 500, np.uint8)
    assert np.array_equal(CODES[name].encode(bits), plain_encode(CODES[name], bits))


@pytest.mark.parametrize("name", ["k7", "k5"])
@pytest.mark.parametrize("n_bits", [12, 14, 16, 24, 62, 64, 1002, 9000])
@pytest.mark.parametrize(("signal", "noise"), [(32, 30), (0, 100), (SOFT_LIMIT, 0), (SOFT_LIMIT, 5000)])
def test_viterbi_finds_a_best_path_even_on_noise_and_at_full_scale(name, n_bits, signal, noise, rng):
    code = CODES[name]
    bits = np.r_[rng.integers(0, 2, n_bits - code.memory), np.zeros(code.memory, int)]
    soft = signal * (2 * plain_encode(code, bits) - 1) + noise * rng.standard_normal(2 * n_bits)
    soft = np.clip(soft, -SOFT_LIMIT, SOFT_LIMIT).astype(np.int16)
    assert_a_best_path(code, soft)


@pytest.mark.parametrize("name", ["k7", "k5"])
@pytest.mark.parametrize("n_bits", [24, 26, 28])
def test_viterbi_keeps_to_state_zero_at_both_ends_when_any_other_fits_perfectly(name, n_bits):
    code = CODES[name]
    for state in range(1 << code.memory):
        outside = state >> np.arange(code.memory) & 1
        codeword = plain_encode(code, np.r_[outside, np.zeros(n_bits - code.memory, int), outside])[2 * code.memory :]
        for sign in (1, -1):
            assert_a_best_path(code, (sign * SOFT_LIMIT * (2 * codeword - 1)).astype(np.int16))


@pytest.mark.parametrize("name", ["k7", "k5"])
@pytest.mark.parametrize("code_rate", PUNCTURING)
def test_a_clean_codeword_is_inverted_and_one_wrong_bit_anywhere_is_searched_for(name, code_rate, rng):
    code, n_bits = CODES[name], 60
    bits = np.r_[rng.integers(0, 2, n_bits - code.memory), np.zeros(code.memory, int)]
    kept = kept_positions(code_rate, 2 * n_bits, False)
    kept, soft = kept[kept < 2 * n_bits], np.zeros(2 * n_bits, np.int16)
    soft[kept] = SOFT_LIMIT * (2 * plain_encode(code, bits)[kept] - 1)
    read, sources = np.zeros(n_bits, np.uint8), np.arange(2 * n_bits, dtype=np.uint32)

    def is_inverted(soft):
        return invert_encoder(np.where(soft, soft > 0, NOT_SENT).astype(np.uint8), sources, code.memory, read)

    assert is_inverted(soft) and np.array_equal(read, bits)
    for place in kept:
        heard = np.where(np.arange(len(soft)) == place, -soft, soft)
        assert not is_inverted(heard) or read[-code.memory :].any()
        decoded = code.decode(heard, n_bits)
        assert np.count_nonzero(plain_encode(code, decoded)[kept] != (heard[kept] > 0)) == 1
        # That one code has codewords only two bits apart, so another may lie as near as the one that was sent.
        assert np.array_equal(decoded, bits) or (name, code_rate) == ("k5", "5/6")


@pytest.mark.parametrize("constellation", CONSTELLATIONS, ids=lambda constellation: constellation.name)
def test_mapping_slicing_and_soft_bits_follow_the_nearest_points(constellation, rng):
    count, width, points = 2000, constellation.bits, constellation.points
    alphabet, order = np.full(count, constellation.index, np.uint8), rng.permutation(count * width).astype(np.uint32)
    codeword = rng.integers(0, 2, count * width, np.uint8)
    sent = map_bits(codeword, order, alphabet)
    assert np.allclose(sent, points[codeword[order].reshape(count, width) @ 2 ** np.arange(width)[::-1]])

    spacing = np.abs(points[1:] - points[0]).min()
    values = (sent + 0.25 * spacing * rng.standard_normal(2 * count).view(complex)).astype(np.complex64)
    distances = np.abs(values[:, None] - points) ** 2
    assert np.allclose(nearest_points(values, alphabet), points[distances.argmin(axis=1)], atol=1e-6)
    nearest, hard = np.empty_like(values), np.full(count * width + 8, NOT_SENT, np.uint8)
    hard_bits(values, alphabet, nearest, hard)
    assert np.array_equal(nearest, points[distances.argmin(axis=1)].astype(np.complex64))
    assert np.array_equal(hard[:-8].reshape(count, width) @ 2 ** np.arange(width)[::-1], distances.argmin(axis=1))
    assert np.all(hard[-8:] == NOT_SENT)

    weights = rng.uniform(0.5, 1.5, count).astype(np.float32)
    soft = soft_bits(values, weights, alphabet, order, count * width)[order].reshape(count, width)
    is_one = np.arange(len(points)) >> np.arange(width)[::-1, None] & 1 == 1
    max_log = np.stack([distances[:, ~one].min(axis=1) - distances[:, one].min(axis=1) for one in is_one], axis=1)
    assert np.array_equal(soft > 0, max_log > 0)
    doubtful = np.abs(max_log) < spacing**2  # beyond, the distance to the boundary understates the ratio
    wanted = max_log * 32 / spacing**2 * (weights / weights.mean())[:, None]
    assert np.abs(soft - wanted)[doubtful].max() < 1.01


@pytest.mark.parametrize("constellation", CONSTELLATIONS, ids=lambda constellation: constellation.name)
def test_constellations_are_gray_coded_at_unit_power(constellation):
    points = constellation.points
    distances = np.abs(points[:, None] - points)
    first, second = np.nonzero(np.isclose(distances, distances[distances > 0].min()))
    is_cross = constellation.name in ("32qam", "128qam")  # for which no perfect Gray code exists
    assert np.bitwise_count(first ^ second).mean() <= (1.2 if is_cross else 1)
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)


def test_crc24_is_a_polynomial_remainder(rng):
    data = rng.bytes(51)
    value = (int.from_bytes(data) << 24) ^ (0xFFFFFF << 8 * len(data))
    divisor = sum(1 << power for power in (24, 10, 9, 6, 5, 1, 0))
    while value.bit_length() > 24:
        value ^= divisor << value.bit_length() - 25
    assert crc24(np.frombuffer(data, np.uint8)) == value
