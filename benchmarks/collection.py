"""Time and peak memory of matching 1,000 and 10,000 pairs. Each gets a new process."""

import subprocess
import sys
from itertools import combinations, islice
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from boness_st import Extractor, data
from boness_st.collection import detect_collection, name_images

IMAGES, TOP_K = 150, 64
MEASURE = """
import resource, sys, time
from boness_st.collection import match_collection
start = time.perf_counter()
count = match_collection("features.h5", "matches.h5", pairs="pairs.txt", overwrite=True)
unit = 2**20 if sys.platform == "darwin" else 2**10
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
print(f"| {count:,} | {time.perf_counter() - start:.1f} | {peak:.0f} |")
"""


def main() -> None:
    """Few keypoints keep it short. The images are crops on a grid, so some pairs overlap."""
    with TemporaryDirectory() as name:
        folder, photograph = Path(name), Image.open(data.LEFT)
        for number in range(IMAGES):
            left, top = number % 15 * 40, number // 15 * 40
            photograph.crop((left, top, left + 128, top + 96)).save(folder / f"{number}.png")
        images, extractor = name_images([folder]), Extractor("compact", weights="refined")
        detect_collection(extractor, images, folder / "features.h5", top_k=TOP_K)
        print("| pairs | seconds | peak of the process, MiB |\n|--:|--:|--:|", flush=True)
        for count in (1000, 10_000):
            lines = map(" ".join, islice(combinations(images, 2), count))
            (folder / "pairs.txt").write_text("\n".join(lines))
            subprocess.run([sys.executable, "-c", MEASURE], cwd=folder, check=True)


if __name__ == "__main__":
    main()
