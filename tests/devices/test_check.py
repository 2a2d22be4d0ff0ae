"""`benchmarks/device.py`, with the CPU on both sides."""

from pathlib import Path

from helpers import python

SCRIPT = """
import sys
absent = "tqdm tifffile huggingface_hub poselib kornia h5py scipy matplotlib"
sys.modules |= dict.fromkeys(absent.split())
import device
sys.argv[1:] = ["cpu", "--rounds", "0", "--skip", "torch.compile", "paper", "float16", "bfloat16"]
print("status", device.main())
detect = device.BoNeSSST.detect
device.BoNeSSST.detect = lambda self, image, **options: detect(self, image[1:, 1:], **options)
device.checks = lambda *_: [("shifted", lambda: device.check_detect(device.CPU, "default"))]
print("status", device.main())
"""


def test_it_needs_few_packages_and_fails_when_results_differ():
    lines = python("-c", SCRIPT, cwd=Path(__file__).parents[2] / "benchmarks").splitlines()
    assert [line for line in lines if line.startswith(("status", "failed"))] == [
        "failed: none",
        "status 0",
        "failed: shifted",
        "status 1",
    ], "\n".join(lines)
