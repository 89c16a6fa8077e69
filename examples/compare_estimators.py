"""Send bursts through a simulated room, rank three estimators, and draw their estimates of one channel."""

import matplotlib.pyplot as plt
import numpy as np

import testbed

sent = testbed.transmit("wifi", bursts=50, rate=12, length=500)
air = testbed.Air("hiperlan2-a", snr_db=12, cfo_hz=40e3)
heard = testbed.propagate(sent, air, redraw=True)  # each burst gets a channel of its own

bursts = testbed.receive(heard, estimators=["ls", "lmmse", "lmmse+em"])
print(testbed.Scoreboard(bursts))

# The reference is the true channel at the receiver's own level, timing and phase, which the estimates share.
burst, carriers = bursts[0], heard.waveform.carriers
level = np.sqrt(np.mean(np.abs(burst.reference.response) ** 2))

figure, axes = plt.subplots(layout="constrained")
axes.plot(carriers, 20 * np.log10(np.abs(burst.reference.response) / level), "k", label="true channel")
for (name, score), marker in zip(burst.scores.items(), "x+.", strict=True):
    gain_db = 20 * np.log10(np.abs(score.estimate.response) / level)
    axes.plot(carriers, gain_db, marker, label=f"{name}, NMSE {score.nmse_db:.0f} dB")
axes.set(xlabel="Subcarrier", ylabel="Gain (dB)", title=f"One simulated burst at an SNR of {burst.snr_db:.0f} dB")
axes.legend()
figure.savefig("compare_estimators.png")
print("wrote compare_estimators.png")
