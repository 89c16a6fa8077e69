"""Stream a recording of any length, and draw how its channel changes from burst to burst.

    python follow_recording.py [RECORDING]

Without a recording, it simulates somebody who walks through a room.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import testbed

if len(sys.argv) > 1:
    source = sys.argv[1]
else:
    sent = testbed.transmit("wifi", bursts=100, length=100, gap_s=0.5e-3)
    source = testbed.propagate(sent, testbed.Air("hiperlan2-b:speed_mps=1.5", snr_db=30))

# Keep a few numbers of each burst. The burst itself holds all its symbols, and would fill the memory.
gains_db = []
with testbed.Stream(source, estimators="lmmse") as stream:
    for burst in stream:
        estimate = burst.scores["lmmse"].estimate
        if burst.fcs_ok and estimate and len(estimate.response) == stream.waveform.n_used:
            gains_db.append(20 * np.log10(np.abs(estimate.response)))
print(stream.scoreboard)
if not gains_db:
    sys.exit("no burst came through, so there is nothing to draw")

figure, axes = plt.subplots(layout="constrained")
gains_db = np.transpose(gains_db) - np.median(gains_db)
image = axes.pcolormesh(np.arange(gains_db.shape[1]), stream.waveform.carriers, gains_db, vmin=-20, vmax=10)
figure.colorbar(image, label="Gain over the median (dB)")
origin = "simulated" if stream.summary()["simulated"] else "recorded"
axes.set(xlabel="Good burst", ylabel="Subcarrier", title=f"The {origin} channel, as lmmse estimates it")
figure.savefig("follow_recording.png")
print("wrote follow_recording.png")
