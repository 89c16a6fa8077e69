"""What the receiver found wrong with a burst, besides noise."""

from typing import NamedTuple

from testbed.common.one_line import one_line


class Findings(NamedTuple):
    """None is "not found". Levels are in dB over the burst's own mean power."""

    interferer: str | None = None  # the strongest: "tone", which is subtracted, or "narrowband"
    interferer_hz: float | None = None  # from the receiver's centre frequency
    interferer_dbc: float | None = None  # its mean over the burst
    gain_step_db: float | None = None
    gain_step_s: float | None = None  # from the burst's start
    iq_image_dbc: float | None = None  # of both ends together; the next four are None if the ends cannot be told apart
    tx_iq_gain_db: float | None = None  # of the Q branch over the I branch
    tx_iq_phase_deg: float | None = None
    rx_iq_gain_db: float | None = None
    rx_iq_phase_deg: float | None = None
    doppler_hz: float | None = None

    def __repr__(self) -> str:
        return one_line(self, *self.in_words().values() or ["none"])

    def in_words(self) -> dict[str, str]:
        """A phrase for each kind of thing that was found, keyed by that kind."""
        words = {}
        if self.interferer and self.interferer_hz is not None:
            name = "tone" if self.interferer == "tone" else "narrowband interferer"
            words[self.interferer] = f"{name} at {self.interferer_hz / 1e6:+z.3f} MHz, {self.interferer_dbc:z.0f} dBc"
        if self.gain_step_s is not None:
            words["gain_step"] = f"gain step of {self.gain_step_db:+.1f} dB after {1e6 * self.gain_step_s:.0f} µs"
        if self.iq_image_dbc is not None:
            ends = {
                "sender": (self.tx_iq_gain_db, self.tx_iq_phase_deg),
                "receiver": (self.rx_iq_gain_db, self.rx_iq_phase_deg),
            }
            parts = [f"{db:z.1f} dB and {deg:z.1f}° at the {end}" for end, (db, deg) in ends.items() if db is not None]
            where = ", ".join(parts) or f"{self.iq_image_dbc:.0f} dBc at one end or the other"
            words["iq_imbalance"] = f"IQ imbalance of {where}"
        if self.doppler_hz is not None:
            words["doppler"] = f"Doppler of about {float(f'{self.doppler_hz:.2g}'):g} Hz"
        return words


KINDS = ("tone", "narrowband", "gain_step", "iq_imbalance", "doppler")
NOTHING = Findings()
