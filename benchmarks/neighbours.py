"""Print the time, the memory and the recall of choosing pairs under `--neighbours`."""

import json
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import torch
from scaling import peak_mebibytes

from boness_st import Extractor
from boness_st._support.processes import Processes
from boness_st.collection import detect_collection, match_collection, open_features
from boness_st.collection.journal import Journal, Run
from boness_st.collection.matcher import Matcher
from boness_st.collection.pairs import neighbour_pairs
from boness_st.collection.retrieval import signature, similarities
from boness_st.evaluate.report import markdown_table
from boness_st.matching import MatchOptions
from common import CPU, data_parser

NEIGHBOURS = 20
COPIES = 10
TIMED_PAIRS = 600
QUERIES = 110


def choose(features: Path) -> dict[str, object]:
    with open_features(features) as file:
        matcher = Matcher([file], None, MatchOptions(), None, None, CPU)
        run = Run(Journal(features, ("", 1)), Processes(0, 1, CPU))
        shutil.rmtree(run.journal.folder, ignore_errors=True)
        start = time.perf_counter()
        pairs = neighbour_pairs(matcher, sorted(file.sources), None, NEIGHBOURS, run)
        seconds = time.perf_counter() - start
        run.journal.drop([])
    return {"pairs": pairs, "seconds": seconds, "peak": peak_mebibytes()}


def multiplied(features: Path, output: Path) -> Path:
    """Ten copies of each image's features, each with its own noise on the descriptors."""
    with open_features(features) as source, h5py.File(output, "w") as file:
        for name in source.sources:
            arrays = source.read(name)
            descriptors = torch.from_numpy(arrays.pop("descriptors").T)
            for copy in range(COPIES):
                noisy = descriptors + 0.03 * torch.randn(descriptors.shape)
                file[f"{copy}/{name}/descriptors"] = noisy.half().numpy()
                for key in ("keypoints", "scores", "image_size"):
                    file[f"{copy}/{name}/{key}"] = arrays[key]
    return output


def verified(features: Path, pairs: list[tuple[str, str]]) -> tuple[np.ndarray, float]:
    """Which of the pairs get matches, and the seconds that each takes, without the pixels."""
    listed, output = features.with_name("pairs.txt"), features.with_name("matches.h5")
    listed.write_text("".join(f'"{a}" "{b}"\n' for a, b in pairs))
    start = time.perf_counter()
    match_collection(features, output, pairs=listed, overwrite=True)
    seconds = (time.perf_counter() - start) / len(pairs)
    with h5py.File(output) as file:
        keys = ("/".join(name.replace("/", "-") for name in pair) for pair in pairs)
        return np.array([file[key]["matches0"][()].max(initial=-1) >= 0 for key in keys]), seconds


def exhaustive_pairs(features: Path) -> list[tuple[str, str]]:
    """Some images, each with its most similar ones among all the others."""
    with open_features(features) as file:
        names = sorted(file.sources)
        stack = torch.stack([signature(torch.tensor(file.read(n)["descriptors"])) for n in names])
    pairs = set()
    for query in random.Random(0).sample(range(len(names)), QUERIES):
        scores = similarities(stack[query], stack).index_fill_(0, torch.tensor(query), -1)
        pairs |= {tuple(sorted((names[query], names[i]))) for i in scores.topk(NEIGHBOURS).indices}
    return sorted(pairs)


def neighbours_table(data: Path, work: Path) -> str:
    features = work / "features.h5"
    count = sum(
        detect_collection(Extractor("invariant", top_k=4096), data / "scenes", features)[:2]
    )
    files = {count: features, COPIES * count: multiplied(features, work / "multiplied.h5")}
    runs = {
        images: json.loads(subprocess.check_output([sys.executable, __file__, "--choose", file]))
        for images, file in files.items()
    }
    files[COPIES * count].unlink()
    chosen = list(map(tuple, runs[count]["pairs"]))
    seconds = verified(features, sorted(random.Random(0).sample(chosen, TIMED_PAIRS)))[1]
    rows = [["images", "pairs", "seconds to choose", "ratio", "share of matching", "peak, MiB"]]
    for images, run in runs.items():
        cells = (f"{x:,.0f}" for x in (images, len(run["pairs"]), run["seconds"]))
        ratio = run["seconds"] / runs[count]["seconds"]
        share = run["seconds"] / (seconds * len(run["pairs"]))
        rows.append([*cells, f"{ratio:.1f}", f"{share:.1%}", f"{run['peak']:,.0f}"])
    best, known = exhaustive_pairs(features), set(chosen)
    found = np.array([pair in known for pair in best])[verified(features, best)[0]]
    return (
        f"{markdown_table(rows)}\n\nComparing all pairs gives {QUERIES} random images of the "
        f"smaller set {len(found):,} verified neighbours. Of those, {found.mean():.1%} are chosen."
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--choose"]:
        print(json.dumps(choose(Path(sys.argv[2]))))
    else:
        given = data_parser(__doc__).parse_args()
        print(neighbours_table(given.data, given.work / "neighbours"))
