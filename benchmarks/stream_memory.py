"""Peak memory of receiving a recording from Python, as a stream and as a list. docs/python.md quotes it."""

import subprocess
import sys
import tempfile
from pathlib import Path

BURSTS_IN_152_MB = 1126
WAYS = {
    "Stream": "n = sum(1 for _ in testbed.Stream(path, estimators=['ls', 'lmmse']))",
    "receive": "n = len(testbed.receive(path, estimators=['ls', 'lmmse']))",
}
PROGRAM = """
import resource, sys, testbed
path = sys.argv[1]
{}
print(n, "bursts, peak", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 // 10**6, "MB")
"""  # ru_maxrss counts KiB on Linux


def main() -> None:
    for times in (0.1, 1, 4):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "air.sigmf-data"
            flags = f"--bursts {round(times * BURSTS_IN_152_MB)} --length 1200 --channel hiperlan2-a --snr 25 --quiet"
            subprocess.run([sys.executable, "-m", "testbed", "tx", "--to", path, *flags.split()], check=True)
            for name in ["Stream"] if times > 1 else WAYS:
                print(f"{path.stat().st_size / 1e6:4.0f} MB, {name + ':':9}", end="", flush=True)
                subprocess.run([sys.executable, "-c", PROGRAM.format(WAYS[name]), path], check=True)


if __name__ == "__main__":
    main()
