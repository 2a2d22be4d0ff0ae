"""A stand-in for a GPU: tensors that say they are on another device, and compute on the CPU.

Like a real one, it refuses to mix with the host's tensors and to be read by NumPy. It records what
is sent to it, each wait for it, and each call that MPS could not run. Within it, `Module.to` moves
modules there, autocast lowers its matrix products and convolutions, and `tf32` rounds the former.
"""

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

from devices import mps

DEVICE = torch.device("meta")
WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "_unique2", "bincount", "equal"}
PRODUCTS = {"mm", "addmm", "bmm", "baddbmm", "mv", "addmv", "_euclidean_dist"}
LOWERED = PRODUCTS | {"conv2d", "convolution", "linear", "matmul"}


def to_tf32(tensor):
    """With 10 bits of mantissa."""
    if tensor.dtype != torch.float32:
        return tensor
    return ((tensor.contiguous().view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = values.shape, values.stride(), values.storage_offset()
        with torch.inference_mode(values.is_inference()):
            self = torch.Tensor._make_wrapper_subclass(
                cls, *layout, dtype=values.dtype, device=DEVICE
            )
        self.held = values
        return self

    def new_tensor(self, values):
        return self.held.new_tensor(values).to(DEVICE)

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, *_):
        raise RuntimeError("use this tensor only within a StandIn")


@dataclass(eq=False)
class StandIn(TorchDispatchMode):
    calls: int = 0
    waits: int = 0
    sent: list = field(default_factory=list)  # the type and the size of each tensor
    fetched: int = 0  # values
    objections: set = field(default_factory=set)
    lowered: set = field(default_factory=set)  # the operators that autocast has changed
    autocast_type: torch.dtype | None = None
    tf32: bool = False  # also on the CPU, whose products follow the same setting of torch

    def __post_init__(self):
        super().__init__()

    @contextmanager
    def installed(self):
        """Torch has no autocast for this device type, and `to` would keep the old parameters."""
        real, available = torch.autocast, torch.amp.is_autocast_available

        def autocast(device_type, *given, **options):
            chosen = self._autocast if device_type == DEVICE.type else partial(real, device_type)
            return chosen(*given, **options)

        with ExitStack() as stack:
            for owner, name, value in (
                (torch, "autocast", autocast),
                (torch.amp, "is_autocast_available", lambda x: x == DEVICE.type or available(x)),
                (torch.__future__, "get_overwrite_module_params_on_conversion", lambda: True),
            ):
                stack.enter_context(mock.patch.object(owner, name, value))
            yield stack.enter_context(self)

    @contextmanager
    def _autocast(self, dtype=torch.float16, enabled=True):
        before, self.autocast_type = self.autocast_type, dtype if enabled else None
        try:
            yield
        finally:
            self.autocast_type = before

    def __torch_dispatch__(self, operator, types, given=(), options=None):
        name, options = operator.__name__.removesuffix(".default"), dict(options or {})
        with self:
            if self.autocast_type and name in LOWERED and isinstance(given[0], OnDevice):
                given = tree_map_only(OnDevice, lambda x: x.to(self.autocast_type), given)
                self.lowered.add(name)
            parts = operator.decompose(*given, **options)
        if parts is not NotImplemented:
            return parts
        self.calls += 1
        tensors = [x for x in tree_leaves((given, options)) if isinstance(x, torch.Tensor)]
        there = [x for x in tensors if isinstance(x, OnDevice)]
        stays = options.get("device") == DEVICE if options.get("device") else bool(there)
        if not there and not stays:
            rounded = self.tf32 and name in PRODUCTS
            return operator(
                *tree_map_only(torch.Tensor, to_tf32, given) if rounded else given, **options
            )
        for tensor in tensors:
            if not isinstance(tensor, OnDevice) and tensor.ndim:
                assert name in ("_to_copy", "copy_"), f"{name} mixes two devices"
                self.sent.append((tensor.dtype, tensor.numel()))
        by_mask = name.startswith("index") and any(x.dtype == torch.bool for x in tensors[1:])
        self.waits += not stays or name in WAITING or by_mask
        self.fetched += 0 if stays else there[0].numel()
        options |= {"device": "cpu"} if "device" in options else {}
        held, held_options = tree_map_only(OnDevice, lambda x: x.held, (given, options))
        if self.tf32 and name in PRODUCTS:
            held = tree_map_only(torch.Tensor, to_tf32, held)
        result = operator(*held, **held_options)
        if not stays:
            return result
        made = [x for x in tree_leaves(result) if isinstance(x, torch.Tensor)]
        self.objections |= {mps.objection(name, given, there + made)} - {None}
        if operator._schema.is_mutable and made and made[0] is held[0]:
            return given[0]
        result = tree_map_only(torch.Tensor, OnDevice, result)
        return return_and_correct_aliasing(operator, given, options, result)
