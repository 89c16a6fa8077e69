"""Writes the GNU Radio files of this folder. Run it with the Python that has GNU Radio (3.10 made these)."""

import pmt
from gnuradio import blocks, gr

TAGS = [
    (0, "rx_freq", 2.4e9),
    (0, "rx_time", pmt.make_tuple(pmt.from_uint64(1_700_000_000), pmt.from_double(0.25))),
    (3, "taps", pmt.init_f32vector(3, [1, 2, 3])),
    (3, "settings", {"gain": 1j, "names": [1, "x"]}),
    (15, "rx_time", pmt.make_tuple(pmt.from_uint64(1_700_000_001), pmt.from_double(0.5))),  # as after an overflow
    (20, "rx_freq", 2.5e9),
]

tags = [
    gr.python_to_tag((at, pmt.intern(key), value if isinstance(value, pmt.pmt_base) else pmt.to_pmt(value), pmt.PMT_F))
    for at, key, value in TAGS
]
for name in ("inline.dat", "detached.dat"):
    sink = blocks.file_meta_sink(8, name, 25e6, 1, blocks.GR_FILE_FLOAT, True, 10, pmt.make_dict(), name[0] == "d")
    flowgraph = gr.top_block()
    flowgraph.connect(blocks.vector_source_c([n * (1 + 2j) for n in range(25)], False, 1, tags), sink)
    flowgraph.run()
    sink.close()
