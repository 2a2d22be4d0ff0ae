"""What MPS can run in torch 2.6, the lowest that we allow.

`python mps.py native_functions.yaml > mps-2.6.txt` lists the operators that have a kernel there.
The file is in torch 2.6's wheel, below `torchgen/packaged`. The limits in `objection` are those
that the kernels themselves raise, in `aten/src/ATen/native/mps/operations`.
"""

import sys
import textwrap
from pathlib import Path

import torch

OPERATORS = set(Path(__file__).with_name("mps-2.6.txt").read_text().split())
TYPES = {torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64}
TYPES |= {torch.float16, torch.bfloat16, torch.float32}
BORDER_PADDING = 1


def objection(name, arguments, tensors):
    """Why MPS cannot run this call; None if it can."""
    if name not in OPERATORS:
        return f"{name} has no kernel"
    if lacking := {tensor.dtype for tensor in tensors} - TYPES:
        return f"{name} on {lacking}"
    if name.startswith("scatter_reduce") and not arguments[0].is_floating_point():
        return f"{name} on integers"
    if name.startswith(("sort", "argsort")) and arguments[0].dtype == torch.int64:
        return "sorting int64, which is wrong on some macOS (pytorch issue 155560)"
    if name == "constant_pad_nd" and arguments[0].shape[-1] > 2**16:
        return "padding a long row, which is corrupt under macOS 14 (pytorch issue 121961)"
    if name == "grid_sampler_2d" and (arguments[2] or arguments[3] == BORDER_PADDING):
        return "grid_sample other than bilinear, or with border padding"
    return None


def with_a_kernel(entries):
    by_name = {entry["func"].split("(")[0]: entry for entry in entries}
    for name, entry in by_name.items():
        keys = " ".join(by_name[entry.get("structured_delegate", name)].get("dispatch", {}))
        offered = not keys or "Composite" in keys or "MPS" in keys.replace(",", " ").split()
        if offered and not name.startswith(("special_", "fft_", "_foreach", "_sparse", "_test")):
            yield name


if __name__ == "__main__":
    import yaml

    names = with_a_kernel(yaml.safe_load(Path(sys.argv[1]).read_text()))
    print(textwrap.fill(" ".join(sorted(names)), 100))
