"""Switches a radio's transmitter on and off. Either state outlasts the program.

An oscillator has to run in order to lock, so for a moment before it is tuned it leaks on its old frequency, at the
lowest gain.
"""

from testbed.radio.pluto import tuning
from testbed.radio.pluto.radio import Radio
from testbed.radio.pluto.settings import RadioSettings

BOOT_GAIN_DB = -10.0


def power_up(radio: Radio, settings: RadioSettings) -> list[str]:
    """Leave the transmitter tuned, calibrated and muted. Returns notes for the user."""
    radio.mute()
    radio.update("tx_lo.powerdown", 0)  # before tuning, for which the kernel waits until the oscillator locks
    notes = tuning.tune(radio, "tx", settings)
    radio.mute()  # a new rate resets the gain
    # Even if nothing changed: a receiver may have set this rate, and held the calibration back.
    radio.write("calib_mode", "tx_quad")
    return notes


def switch_off(uri: str, timeout_s: float = 5.0) -> None:
    """Silence a transmitter, whoever started it."""
    with Radio(uri, timeout_s) as radio:
        radio.silence()


def switch_on(uri: str, gain_db: float = BOOT_GAIN_DB) -> tuple[float, float]:
    """Let other programs transmit, as after a boot. Returns the frequency and the gain that it is left at."""
    with Radio(uri) as radio:
        tuning.check_gain(radio, "tx", gain_db)
        radio.claim_transmitter()  # a buffer that was only muted would be back on air
        radio.mute()
        radio.update("loopback", 0)
        radio.write("calib_mode", "auto")
        radio.write("tx_lo.powerdown", 0)
        return radio.number("tx_lo.frequency"), tuning.set_gain(radio, "tx", gain_db)
