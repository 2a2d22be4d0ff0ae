"""What can speak against a model, each with its sentence for the user."""

from enum import Enum
from typing import NamedTuple

MIN_CONFIDENCE = 0.85
"""With less, a result has a `reason`."""
FAILED_TEST = 0.5
"""The confidence that is left after a test has failed."""

_TWO_MOTIONS = (
    "There are two motions: a part of the image stands still, and another part moves. "
    "The matrix follows the part that {}; mask that part out to get the other."
)


class Doubt(Enum):
    ONLY_OVERLAY = (
        "There is no matrix: too few matches agree, apart from some that stand still in a small "
        "part of the image, as on a date stamp or a logo. If those are the scene, switch "
        "reject_overlays off."
    )
    REST_DIFFERS = (
        "The model is doubtful: it is that of content that stands still, such as a page's frame or "
        "stripes without data, and much of the rest differs."
    )
    FOLLOWS_STATIC_PART = _TWO_MOTIONS.format("stands still")
    FOLLOWS_MOVING_PART = _TWO_MOTIONS.format("moves")
    PLANAR = (
        "A homography explains the pair: the scene is flat or far away, or the camera hardly "
        "moved. Other matrices fit as well as any epipolar geometry that is given."
    )
    NO_BASELINE = (
        "There is no baseline: the camera only rotated, if at all, so no depth can be measured."
    )
    FEW_MATCHES = "The model is weakly determined: few matches support it."
    ILL_CONDITIONED = "The pose is weakly determined: quite different ones fit these matches too."
    AMBIGUOUS = "The pose is ambiguous: another one fits nearly as well, as for a flat scene."
    POOR_FIT = "The pose is doubtful: its matches are imprecise, as under blur or wrong intrinsics."
    UNUSUAL_CAMERAS = (
        "The pose is doubtful: it needs an unusual focal length, lens or principal point, as wrong "
        "ones do. If the cameras are unusual, or an image is cropped, give the intrinsics."
    )
    UNCONFIRMED = (
        "The pose is doubtful: most matches that were left out of the fit contradict it, as they "
        "do on repeated structure."
    )
    BEHIND = "The pose is doubtful: it puts some of its own matches behind a camera."
    UNEXPLAINED = (
        "The pose is doubtful: whole regions of matches miss it. A part of the scene may move, "
        "as water does, or the cameras may be no pinholes, as for 360° images."
    )
    SKEWED = (
        "The pose is doubtful: the matches bend away from it, as under a rolling shutter on a "
        "camera that turns."
    )
    WRONG_INTRINSICS = (
        "The pose is doubtful: the matches fit much better with other focal lengths. Are the "
        "intrinsics in pixels, and for images of this size? EXIF's are wrong for a cropped image."
    )
    IMPLAUSIBLE_INTRINSICS = (
        "The pose is doubtful: the intrinsics look like those of another image size, or like "
        "millimetres, and usual cameras fit as well."
    )
    SPHERICAL = "The model is doubtful: these look like 360° images, which no matrix relates."
    DEPTH = "The warp holds only for a part of the overlap: the scene has depth."
    TOO_SIMPLE = "The warp holds only for a part of the overlap: a homography would fit all of it."
    BENT = (
        "The warp holds only for a part of the overlap: the scene bends or moves, or a lens does."
    )
    EXTRAPOLATED = "The warp is uncertain far from its matches, which fill little of the overlap."
    TINY = "At a size of under 200 px, the images may be too small to tell."


class Judgement(NamedTuple):
    """One test of a model: the probability that it is right by that test, and else why not."""

    confidence: float
    doubt: Doubt


def unless(failed: bool, doubt: Doubt) -> Judgement:
    return Judgement(FAILED_TEST if failed else 1.0, doubt)
