"""Where the score's assumption of steady noise fails, it says so."""

import pytest
from over_the_air import receive, send

from testbed.phy.catalogue import load_waveform
from testbed.scoring.caveats import UNSTEADY_NOISE

WIFI = load_waveform("wifi")


@pytest.mark.parametrize(("air", "is_warned"), [({}, False), ({"tone_db": -15}, False), ({"bluetooth_db": -10}, True)])
def test_an_interferer_that_comes_and_goes_marks_the_score(air, is_warned):
    bursts, _ = receive(WIFI, send(WIFI, 6, 12, 500, snr_db=25, **air)[1], estimators=["lmmse+em"])
    assert any(burst.scores["lmmse+em"].warning == UNSTEADY_NOISE for burst in bursts) == is_warned
