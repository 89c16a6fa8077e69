"""The decode stage gives the same frame whether or not it has errors to correct."""

import numpy as np
import pytest

from testbed.phy import frames
from testbed.phy.catalogue import load_waveform
from testbed.phy.equaliser import Equalised
from testbed.phy.framing import KINDS, frame_bits, framed_bits
from testbed.phy.layout import layout_for
from testbed.phy.modulation import encode


def sent(layout, rng):
    psdu = rng.bytes(layout.length)
    bits = frame_bits(layout.waveform, psdu, layout.n_padded_bits)
    return psdu, bits, encode(layout, bits)


def heard(values):
    return Equalised(values.astype(np.complex64), np.ones(len(values), np.float32))


@pytest.mark.parametrize("name", ["wifi", "hiperlan2"])
def test_a_frame_without_errors_needs_no_search_where_every_input_has_an_output_sent(name, rng):
    waveform = load_waveform(name)
    coding = frames._Coding(waveform.code.taps, KINDS[waveform.framing], framed_bits(waveform, 0))
    # HIPERLAN/2's two puncturings together drop both outputs of some inputs.
    modes = [mode for mode in waveform.modes if name == "wifi" or mode.code_rate == "1/2"]
    for layout in (layout_for(waveform, mode, length) for mode in modes for length in (54, 108, 1080)):
        _, bits, points = sent(layout, rng)
        assert layout.n_padded_bits == max(layout.data.order.max() // 2 + 1, layout.n_framed_bits)
        read, nearest = np.empty_like(bits), np.empty_like(points)
        assert frames._is_free_of_errors(points + 0.05, layout.data, coding, layout.n_framed_bits, read, nearest)
        assert np.array_equal(read, bits) and np.array_equal(nearest, points)


def test_one_wrong_cell_is_corrected_wherever_it_lies_even_in_the_padding(rng):
    waveform = load_waveform("wifi")
    layouts = [layout_for(waveform, waveform.mode(rate), length) for rate, length in ((24, 10), (6, 14), (24, 40))]
    expected = [sent(layout, rng) for layout in layouts]
    cells = np.concatenate([points for _, _, points in expected])
    for cell in range(len(cells)):
        data = heard(cells)
        data.values[cell], data.weights[cell] = -cells[cell], 0.1
        for frame, (psdu, bits, points) in zip(frames.read_frames(layouts, data), expected, strict=True):
            assert frame.psdu == psdu and np.array_equal(frame.bits, bits) and np.array_equal(frame.points, points)


def test_padding_that_is_a_codeword_but_not_ours_is_not_taken_for_sent(rng):
    waveform = load_waveform("wifi")
    layout = layout_for(waveform, waveform.mode(54), 30)
    psdu, bits, points = sent(layout, rng)
    other = np.r_[bits[: layout.n_framed_bits], 1 - bits[layout.n_framed_bits :]]
    frame = frames.read_frame(layout, heard(encode(layout, other)))
    assert frame.psdu == psdu and np.array_equal(frame.points, points) and frame.evm > 0.1
