"""Define an estimator, sweep it over the SNR beside the built-in ones, and draw the curves with their intervals."""

import matplotlib.pyplot as plt
import numpy as np

import testbed


@testbed.estimator("neighbours")
def neighbours(observation):
    """Least squares, averaged over three neighbouring subcarriers."""
    response = np.pad(testbed.estimate("ls", observation).response, 1, mode="edge")
    return testbed.Estimate(np.convolve(response, [0.25, 0.5, 0.25], "valid"))


results = testbed.sweep(
    estimators=["ls", "neighbours", "lmmse"], channel="hiperlan2-a", snr_db=range(0, 31, 5), trials=50, bounds=False
)
print(results)

figure, axes = plt.subplots(layout="constrained")
records = [record for record in results.records() if record["metric"] == "nmse_db"]
for name in dict.fromkeys(record["estimator"] for record in records):
    curve = [record for record in records if record["estimator"] == name]
    snr_db, mean_db, low_db, high_db = ([point[key] for point in curve] for key in ("snr_db", "value", "low", "high"))
    axes.plot(snr_db, mean_db, "o-", label=name)
    axes.fill_between(snr_db, low_db, high_db, alpha=0.2)
axes.set(xlabel="SNR (dB)", ylabel="Mean NMSE (dB)", title="Simulated HIPERLAN/2 channel A, with 95% intervals")
axes.legend()
figure.savefig("sweep_own_estimator.png")
print("wrote sweep_own_estimator.png")
