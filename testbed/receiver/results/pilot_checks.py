"""Without a header, only the pilots confirm that a preamble began a burst of this waveform.

Both tests compare noise: tracking measures it on the pilots, so wrong pilots look like a great deal of it. A burst that
was recognised as one that was sent needs neither.
"""

from testbed.common.units import decibels
from testbed.receiver.preamble.acquisition import Acquisition
from testbed.receiver.results.burst import Burst

FALSE_ALARM_SNR_DB = -10.0  # no preamble is found this faintly, so the pilots are not where they should be
CLEAR_MATCH = 0.3  # well above what a false alarm usually reaches
USABLE_SNR_DB = 6.0  # a clear preamble has more, and wrong pilots seem to have less
SHORTFALL_DB = 10.0  # by which wrong pilots seem noisier than the preamble, at the least
MITIGATED_EVM_DB = -12.0  # data as good as this show that an interferer was to blame, and has been removed


def is_false_alarm(burst: Burst) -> bool:
    return not burst.sent and burst.snr_db < FALSE_ALARM_SNR_DB


def pilots_contradict(preamble: Acquisition, burst: Burst) -> bool:
    """Whether the preamble is clear and the pilots are not, which suggests that the sender's differ from ours."""
    is_mitigated = burst.findings.interferer and (burst.evm_db or 0) < MITIGATED_EVM_DB
    if burst.sent or is_mitigated or not (observation := burst.before_mitigation or burst.observation):
        return False
    preamble_snr_db = decibels(preamble.power / preamble.noise_var - 1)
    pilots_snr_db = decibels(preamble.power / (observation.noise_var / observation.waveform.noise_gain) - 1)
    is_clear = preamble.match > CLEAR_MATCH and preamble_snr_db > USABLE_SNR_DB
    return is_clear and pilots_snr_db < min(preamble_snr_db - SHORTFALL_DB, USABLE_SNR_DB)
