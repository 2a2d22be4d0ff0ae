"""The detector: it checks a call, reads its images, and hands them to a back end."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from .._support.devices import Device, Readback, choose_device, memory_remedy
from .._support.messages import argument
from .._support.options import check_count, check_names, check_number, field_names
from ..checkpoints.hub import HubMixin
from ..checkpoints.tensors import Weights
from ..checkpoints.weights import load_descriptor_network, load_network, name_of
from ..image import ImageLike, Raster
from ..image.batches import ImageAndMask, Masks, as_batch, load_batches, split_batch, with_margin
from ..image.exposure import stretched
from ..image.pyramid import has_next_level, two_thirds
from ..image.raster import to_gray
from ..networks import Network
from ..networks.invariant import InvariantNetwork
from . import tiling
from .detection import Detection, PaddedDetection
from .method.keypoints import Points, best, joined
from .native import backend as native
from .options import Options, check_fixed_shapes
from .request import Backend, Request, TileDescriptor
from .tiling import Region

TOP_K = 2048
MISPLACED_OPTIONS = {
    "top_k": "give it to each call, as in detector.detect(image, top_k=512)",
    "mask": "give it to each call, as in detector.detect(image, mask=mask)",
    "weights": "give it to the detector, as in BoNeSSST(weights='refined')",
    "device": "give it to the detector, as in BoNeSSST(device='cuda')",
    "force_num_keypoints": "give it to a call of an Extractor, as in extractor(batch, ...)",
    "descriptor": "use an Extractor, as in Extractor('disk').extract(image)",
}
"""What to write in place of an option that belongs elsewhere."""
MAX_TOP_K = 2**31 - 1
MAX_SLOTS = 2**22
"""`forward` fills `top_k` slots whatever it finds, so a larger one would only use up memory."""


def check_not_traced() -> None:
    if torch.jit.is_tracing():  # type: ignore[attr-defined]
        raise RuntimeError(
            "torch.jit.trace would fix one image's corners in the graph: "
            "use torch.compile, torch.export or boness_st.interop.export_onnx"
        )


@cache
def _bundled_compass(device: torch.device) -> InvariantNetwork:
    """The network that gives the angles of any detector that has no other."""
    with torch.inference_mode(False):
        return load_descriptor_network(InvariantNetwork, "invariant").to(device)


def choose_backend(request: Request) -> Backend:
    """The native back end where it can serve, unless the option `backend` says otherwise."""
    wanted = request.options.backend
    if wanted == "torch":
        return tiling
    obstacle = native.obstacle(request)
    if obstacle and wanted == "native":
        raise ValueError(f"the native back end cannot be used, as {obstacle}")
    return tiling if obstacle else native


class BoNeSSST(HubMixin, nn.Module):
    """Finds the keypoints from which two-view geometry is most accurate.

    Args:
        device: None takes CUDA, else MPS, else the CPU.
        weights: `default`, `refined` or `paper`; a file; a folder from training or
            `save_pretrained`; one of the authors' checkpoints; or a `Network`.
        options: any field of `Options`.
    """

    _anchor: Tensor
    _compass: InvariantNetwork | None = None  # see `orient_by`

    def __init__(
        self,
        device: Device = None,
        weights: Weights | Network = "default",
        **options: Any,
    ) -> None:
        super().__init__()
        check_names("BoNeSSST()", options, field_names(Options), MISPLACED_OPTIONS)
        self.options = Options(**options)
        chosen = choose_device(device)
        if isinstance(weights, BoNeSSST):
            raise TypeError(
                "weights takes a detector's network: write weights=detector.network, or a name "
                "such as weights='default'"
            )
        if isinstance(weights, nn.Module) and not isinstance(weights, Network):
            raise TypeError(
                f"{type(weights).__name__} is no detector network: derive one of your own from "
                "boness_st.networks.Network, whose docstring shows how"
            )
        loaded = (weights, {}) if isinstance(weights, Network) else load_network(weights)
        self.network, self.provenance = loaded
        self.weights_name = name_of(weights)
        self.register_buffer("_anchor", torch.empty(0), persistent=False)
        self.to(chosen).eval()
        choose_backend(make_request(self, self.options))

    @property
    def device(self) -> torch.device:
        """Where the detector runs. It follows `.to()`."""
        return self._anchor.device

    @property
    def backend(self) -> str:
        """What `detect` runs on: "native", the compiled library, or "torch"."""
        return "native" if choose_backend(make_request(self, self.options)) is native else "torch"

    def detect(
        self,
        image: ImageLike | Raster,
        top_k: int | None = TOP_K,
        mask: ImageLike | None = None,
        max_size: int | None = None,
        **options: Any,
    ) -> Detection:
        """The most stable keypoints of one image, in that image's coordinates.

        Args:
            image: a path, encoded bytes, a Pillow image, an (H, W) or (H, W, C) array, or an
                (H, W), (C, H, W) or (1, C, H, W) tensor. RGB; floats lie in [0, 1].
            top_k: a ceiling; None gives all.
            mask: of the image's size, in any of those forms. Zero excludes, before `top_k` counts.
            max_size: shrink the longer side to this first.
            options: any other field of `Options`.
        """
        chosen = self.options_with(max_size, **options)
        return self.run([(image, mask)], top_k, chosen)[0][0]

    def detect_batch(
        self,
        images: Iterable[ImageLike] | Tensor,
        top_k: int | None = TOP_K,
        mask: Masks = None,
        max_size: int | None = None,
        **options: Any,
    ) -> list[Detection]:
        """`detect` for each of a list of images, or of a (B, C, H, W) tensor.

        `mask` is one for all, or one an image: a list, or a (B, H, W) or (B, 1, H, W) tensor.
        """
        chosen = self.options_with(max_size, **options)
        return [found for found, _ in self.run(split_batch(images, mask), top_k, chosen)]

    @torch.no_grad()
    def forward(
        self, image: Tensor, top_k: int = TOP_K, mask: Tensor | None = None
    ) -> PaddedDetection:
        """Tensors in, tensors of fixed shapes out: one graph, for export and compilation.

        Args:
            image: (B, 1 or 3, H, W) floats in [0, 1]. Values are not checked, and nothing is tiled.
            mask: (B, H, W) or (B, 1, H, W). Zero excludes.
        """
        if self.options.gives_frames:
            raise ValueError("forward gives no scales or angles: use detect for levels or oriented")
        return PaddedDetection.of(self.run_padded(image, top_k, mask))

    def options_with(self, max_size: int | None = None, **options: Any) -> Options:
        """The detector's options, with those of one call in their place."""
        changes = options if max_size is None else options | {"max_size": max_size}
        if not changes:
            return self.options
        check_names("detect()", changes, field_names(Options), MISPLACED_OPTIONS)
        return replace(self.options, **changes)

    def run(
        self,
        images_and_masks: Iterable[ImageAndMask],
        top_k: int | None,
        options: Options,
        descriptor: TileDescriptor | None = None,
        min_score: float | None = None,
    ) -> list[tuple[Detection, Any]]:
        """`detect_batch`, with each image's descriptors too if there is a `descriptor`."""
        check_not_traced()
        top_k = check_count("top_k", top_k)
        top_k = top_k and min(top_k, MAX_TOP_K)
        request, readback = make_request(self, options, top_k, descriptor, min_score), Readback()
        given, found_dim = list(images_and_masks), dict[int, Raster]()
        batches = load_batches(given, options, options.tile_size, self.device, readback, found_dim)
        with memory_remedy(
            f"pass a {argument('tile_size')} below {options.tile_size}, or a {argument('max_size')}"
        ):
            results = choose_backend(request).detect(request, batches, readback)
        for number, raster in found_dim.items():
            again = [(stretched(raster), given[number][1])]
            (results[number],) = self.run(again, top_k, options, descriptor, min_score)
        return results

    def run_padded(
        self,
        image: Tensor,
        top_k: int,
        mask: Tensor | None,
        descriptor: TileDescriptor | None = None,
    ) -> Points:
        """`forward`, with descriptors too if there is a `descriptor`."""
        check_fixed_shapes(self.options)
        check_not_traced()
        image, mask = as_batch(image, mask)
        for name, tensor in (("images", image), ("masks", mask)):
            if tensor is not None and tensor.device != self.device:
                raise ValueError(
                    f"the {name} are on {tensor.device}, and the detector is on {self.device}: "
                    "move them with .to(detector.device), or call detect_batch"
                )
        top_k = check_number("top_k", top_k, int, minimum=1, maximum=MAX_SLOTS)
        mask = None if mask is None else with_margin(mask, self.options.mask_margin)
        region = Region((image.shape[3], image.shape[2]), self.options.border, mask)
        image = image.flip(1) if self.options.bgr else image
        request = make_request(self, self.options, top_k, descriptor)
        found = [tiling.find_in_region(request, image, region, fill=True)]
        while len(found) < self.options.levels and has_next_level(image.shape[2:]):
            image, region = two_thirds(to_gray(image))[:, None], region._replace(level=len(found))
            found.append(tiling.find_in_region(request, image, region, fill=True))
        return (best(joined(found), top_k) if found[1:] else found[0]).zeroed()


def orient_by(detector: BoNeSSST, network: InvariantNetwork | None) -> None:
    """Let this network give the detector's angles, without becoming a part of its state."""
    vars(detector)["_compass"] = network


def make_request(
    detector: BoNeSSST,
    options: Options,
    top_k: int | None = None,
    descriptor: TileDescriptor | None = None,
    min_score: float | None = None,
) -> Request:
    """What a back end needs for a call of this detector."""
    device = detector.device
    invariant = descriptor if isinstance(descriptor, InvariantNetwork) else None
    if options.oriented and not invariant:
        invariant = detector._compass or _bundled_compass(device)
    return Request(detector.network, device, options, top_k, descriptor, min_score, invariant)
