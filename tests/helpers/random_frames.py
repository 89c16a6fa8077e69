"""Seeded descriptions of frames such as people design for themselves."""

import numpy as np


def _text(values):
    return " ".join(f"{value:.6f}" for value in np.ravel(values).astype(complex))


def _known(rng, count):
    """BPSK, QPSK or a Zadoff-Chu sequence."""
    places = np.arange(count)
    chirp = np.exp(-1j * np.pi * rng.choice([5, 7, 11]) * places * (places + 1) / (count | 1))
    return [rng.choice([-1, 1], count), np.exp(0.5j * np.pi * (rng.integers(4, size=count) + 0.5)), chirp][
        rng.integers(3)
    ]


def _preamble(rng, size, carriers):
    period, kind = size // int(rng.choice([2, 4])), rng.integers(5)
    if kind == 0:
        values = _text(rng.normal(size=(period, 2)) @ [0.7, 0.7j])
        return [{"kind": "samples", "values": values, "length": int(period * rng.uniform(3, 12))}]
    if kind == 1:
        chirp = np.exp(0.6j * np.pi * np.arange(-size, size) ** 2 / (2 * size))
        return [{"kind": "samples", "values": _text(chirp)}, {"kind": "silence", "length": int(rng.integers(8, size))}]
    if kind in (2, 3):  # Schmidl and Cox, with equal or with opposite halves
        half = carriers[carriers % 2 == kind % 2]
        values = _text(rng.choice([-1, 1], len(half)))
        return [{"kind": "sync", "carriers": half.tolist(), "values": values, "level_db": 3}]
    return []


def random_description(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([64, 64, 96, 128, 200, 256, 512]))
    guard, edge = int(rng.integers(size // 8, size // 4 + 1)), int(rng.integers(size * 5 // 16, size * 13 // 32))
    carriers, is_padded = np.r_[-edge:0, int(rng.random() < 0.8) : edge + 1], rng.random() < 0.2
    training = {"kind": "training", "symbols": int(rng.integers(1, 3)), "values": _text(_known(rng, len(carriers)))}
    data = {"kind": "data", "symbols": int(rng.integers(6, 20)), "level_db": float(rng.choice([0, 0, 0.64, -3, 6]))}
    data["constellation"] = str(rng.choice(["bpsk", "qpsk", "8psk", "16qam", "64qam"]))
    if rng.random() < 0.7:
        places = carriers[3 :: len(carriers) // int(rng.integers(4, 8))]
        values = _text(rng.choice([-1, 1], (rng.choice([1, data["symbols"]]), len(places))))
        data["pilots"] = {
            "places": places.tolist(),
            "values": values,
            "boost_db": 2.5,
            "shift": int(rng.random() < 0.2),
        }
    if not is_padded and rng.random() < 0.2:
        data["prefix"] = [guard + 4, guard, guard]
    fields = [*_preamble(rng, size, carriers), training, data]
    if len(fields) == 2 and rng.random() < 0.5:
        fields.insert(0, data)
    if rng.random() < 0.25:
        fields.append({**data, "symbols": 1, "carriers": carriers[: len(carriers) // 3].tolist()})
    numerology = {"fft_size": size, "guard": guard, "guard_type": "zp" if is_padded else "cp"}
    return numerology | {"carriers": carriers.tolist(), "framing": "raw", "fields": fields}
