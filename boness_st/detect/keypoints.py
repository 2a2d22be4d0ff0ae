"""The method: propose, predict, place, select. Every way of detecting comes here."""

from torch import Tensor

from .._support.devices import autocast
from .._support.records import replace
from ..networks import Network
from .method.candidates import Candidates, propose
from .method.crowding import soft_nms
from .method.prediction import Prediction
from .method.selection import Points, best, place
from .options import Options
from .region import Region


def find_keypoints(
    network: Network,
    images: Tensor,
    region: Region,
    options: Options,
    top_k: int | None,
    *,
    fill: bool = False,
) -> tuple[Points, Candidates, Prediction]:
    """The best points of (B, C, H, W) images, and the steps to them, which a descriptor may reuse.

    With `fill`, empty slots make up exactly `top_k`.
    """
    # Shi-Tomasi proposes corners.
    candidates = propose(images, options.nms_radius, options.min_response, region.searched(images))

    # The network predicts each one's expected measurement error.
    with autocast(images.device, options.precision):
        prediction = network(candidates)

    # Each gets its sub-pixel position: the network's, or Shi-Tomasi's.
    if options.keep_corners:
        prediction = replace(prediction, offsets=candidates.steps(clamp=True))
    points = place(candidates, prediction, second_nms_radius(network, options))

    # The most stable win.
    points = soft_nms(points, candidates, crowding_exponent(network, options))
    return best(points.only(region.allows(points)), top_k, fill=fill), candidates, prediction


def second_nms_radius(network: Network, options: Options) -> int:
    """Points that a network moves can land together, so they go through NMS again."""
    moves = network.moves_keypoints and not options.keep_corners
    return max(2, options.nms_radius) if moves else 0


def crowding_exponent(network: Network, options: Options) -> float:
    if options.crowding and not network.ranks_by_error:
        raise ValueError("crowding is for weights that rank by their errors, unlike refined")
    return network.crowding if options.crowding is None else options.crowding
