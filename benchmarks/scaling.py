"""The peak memory of a large image, and memory over many sizes. Each gets a new process."""

import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from PIL import Image

from boness_st import BoNeSSST, Extractor, data

SIDE = 10_000
IMAGES = 700


def peak_mebibytes() -> float:
    """Of this process. On Linux, `getrusage` would count its parent's peak too."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10


def measure(name: str, what: str) -> str:
    """On one large grey image; or how far the peak rises over many small ones."""
    weights = "refined" if name == "compact" else "default"
    described = name != "default" and Extractor(name, device="cpu", weights=weights)
    detect = described.extract if described else BoNeSSST("cpu").detect
    photograph = np.asarray(Image.open(data.LEFT).convert("L"))[:500, :700]
    detect(photograph)
    if what == "growth":
        before = peak_mebibytes()
        for height, width in np.random.default_rng(0).integers([200, 250], [500, 700], (IMAGES, 2)):
            detect(photograph[:height, :width])
        return f"{peak_mebibytes() - before:.0f}"
    image = np.pad(photograph, ((0, SIDE - 500), (0, SIDE - 700)), mode="symmetric")
    start = time.perf_counter()
    detect(image)
    return f"{time.perf_counter() - start:.1f} {peak_mebibytes():.0f}"


def memory() -> str:
    from boness_st.evaluate.report import markdown_table  # the children do without OpenCV

    rows = [["", "seconds", "peak, MiB", "growth, MiB"]]
    for name in ("default", "invariant", "compact"):
        commands = ([sys.executable, __file__, name, what] for what in ("large", "growth"))
        cells = (cell for x in commands for cell in subprocess.check_output(x, text=True).split())
        rows.append([name, *cells])
    return markdown_table(rows)


if __name__ == "__main__":
    print(measure(*sys.argv[1:]))
