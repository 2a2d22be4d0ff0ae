"""Write docs/collection-results.md: reconstructions, and the time and memory of `--neighbours`."""

import random
import subprocess
import sys
from itertools import combinations
from pathlib import Path

from reconstruction import models_table

from boness_st import Extractor
from boness_st.collection import detect_collection, name_images
from boness_st.evaluate.report import markdown_table
from common import data_parser, write_page

SAMPLE = 500
MEASURE = """
import sys, time
sys.path.append({here!r})
from scaling import peak_mebibytes
from boness_st.collection import match_collection
start = time.perf_counter()
count = match_collection("features.h5", "matches.h5", overwrite=True, {arguments})
print(int(count), time.perf_counter() - start, peak_mebibytes())
"""


def measure(folder: Path, arguments: str) -> list[float]:
    """Pairs, seconds, and the peak in MiB, in a new process."""
    code = MEASURE.format(here=str(Path(__file__).resolve().parent), arguments=arguments)
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=folder)
    return list(map(float, printed.split()[-3:]))


def neighbours_table(data: Path, work: Path) -> str:
    everything = list(name_images(data / "scenes").items())
    extractor = Extractor("compact", weights="refined")
    rows = [["images", "pairs", "seconds", "peak, MiB", "all pairs, estimated seconds", "ratio"]]
    for images in map(dict, (everything[::10], everything)):
        folder = work / str(len(images))
        detect_collection(extractor, images, folder / "features.h5")
        pairs = list(combinations(images, 2))
        sample = sorted(random.Random(0).sample(pairs, SAMPLE))
        (folder / "pairs.txt").write_text("".join(f'"{a}" "{b}"\n' for a, b in sample))
        # A run of one pair shows the cost that does not grow with the pairs.
        (folder / "one.txt").write_text('"{}" "{}"'.format(*sample[0]))
        many, fixed = (measure(folder, f"pairs='{name}.txt'")[1] for name in ("pairs", "one"))
        estimate = fixed + (many - fixed) / (SAMPLE - 1) * len(pairs)
        count, seconds, peak = measure(folder, "neighbours=20")
        cells = len(images), count, seconds, peak, estimate
        rows.append([*(f"{cell:,.0f}" for cell in cells), f"{estimate / seconds:.1f}"])
        print(rows[-1], flush=True)
    return markdown_table(rows)


if __name__ == "__main__":
    given = data_parser(__doc__).parse_args()
    write_page(
        "collection-results",
        models=models_table(given.data, given.work / "models"),
        neighbours=neighbours_table(given.data, given.work / "neighbours"),
        sample=SAMPLE,
    )
