"""`OpenCVDetector.create` where code was written for ORB or SIFT, beside those two."""

import cv2
import numpy as np
import pytest

from boness_st import BoNeSSST
from boness_st.interop import OpenCVDetector


@pytest.fixture(scope="module")
def views(stereo):
    """A photograph; a copy that is turned by 35° and shrunk to 0.7; and the map between them."""
    first = cv2.cvtColor(stereo[0], cv2.COLOR_RGB2GRAY)
    warp = cv2.getRotationMatrix2D((370, 250), 35, 0.7)
    return first, cv2.warpAffine(cv2.GaussianBlur(first, (0, 0), 0.5), warp, (741, 500)), warp


def right_matches(views, detector, descriptor):
    *images, warp = views
    (first, of_first), (second, of_second) = (
        descriptor.compute(image, detector.detect(image)) for image in images
    )
    matches = cv2.BFMatcher(descriptor.defaultNorm(), crossCheck=True).match(of_first, of_second)
    points = np.array([(first[m.queryIdx].pt, second[m.trainIdx].pt) for m in matches])
    errors = np.linalg.norm(points[:, 0] @ warp[:, :2].T + warp[:, 2] - points[:, 1], axis=1)
    return (errors < 3).sum()


@pytest.mark.parametrize("options", [{}, {"binary": True}, {"scaleFactor": 1.2}])
def test_orb_describes_our_keypoints_and_we_describe_orbs(views, options):
    orb, ours = cv2.ORB.create(2000), OpenCVDetector.create(2000, **options)
    own = right_matches(views, orb, orb)
    assert right_matches(views, ours, orb) > 0.5 * own
    assert right_matches(views, orb, ours) > 0.7 * own


def test_sift_describes_our_keypoints_and_we_describe_sifts(views):
    sift, ours = cv2.SIFT.create(2000), OpenCVDetector.create(2000)
    own = right_matches(views, sift, sift)
    assert right_matches(views, ours, sift) > 0.5 * own
    assert right_matches(views, sift, ours) > 0.5 * own


def test_binary_descriptors_are_orbs_kind_and_match_nearly_as_well_as_floats(views):
    floats, binary, orb = (
        OpenCVDetector.create(),
        OpenCVDetector.create(binary=True),
        cv2.ORB.create(),
    )
    for method in ("descriptorSize", "descriptorType", "defaultNorm"):
        assert getattr(binary, method)() == getattr(orb, method)()
    keypoints, descriptors = binary.detectAndCompute(views[0], None)
    assert (descriptors.shape, descriptors.dtype) == ((2048, 32), np.uint8)
    assert (binary.compute(views[0], keypoints)[1] == descriptors).mean() > 0.99
    assert right_matches(views, binary, binary) > 0.95 * right_matches(views, floats, floats)


@pytest.mark.parametrize(
    ("theirs", "arguments", "named", "levels"),
    [
        (cv2.ORB, (300, 1.2, 8, 31, 0, 2, cv2.ORB_HARRIS_SCORE, 31, 20), {}, 4),
        (cv2.ORB, (300, 2, 2), {}, 3),
        (cv2.ORB, (300,), {"nlevels": 1, "fastThreshold": 7, "edgeThreshold": 19}, 1),
        (cv2.ORB, (), {"nfeatures": 300, "scaleFactor": 1.5, "nlevels": 2}, 2),
        (cv2.SIFT, (300, 3, 0.04, 10, 1.6), {}, 4),
        (cv2.SIFT, (300,), {"contrastThreshold": 0.01, "enable_precise_upscale": True}, 4),
    ],
)
def test_create_takes_orbs_and_sifts_arguments(views, theirs, arguments, named, levels):
    assert theirs.create(*arguments, **named).detect(views[0])
    ours = OpenCVDetector.create(*arguments, **named)
    assert len(ours.detect(views[0])) == 300
    ours.top_k = None
    assert len({keypoint.size for keypoint in ours.detect(views[0])}) == levels


def test_upright_keypoints_have_no_angle(gray):
    expected = {keypoint.angle for keypoint in cv2.FastFeatureDetector.create().detect(gray)}
    assert {k.angle for k in OpenCVDetector(BoNeSSST("cpu")).detect(gray)} == expected


def test_umats_empty_masks_and_lists_are_taken_as_orb_takes_them(gray):
    def positions(keypoints):
        return [keypoint.pt for keypoint in keypoints]

    left = np.uint8(np.arange(203) < 100) * np.ones_like(gray)
    for detector in (cv2.ORB.create(99), OpenCVDetector.create(99)):
        keypoints, descriptors = detector.detectAndCompute(gray, None)
        on_umat, as_umat = detector.detectAndCompute(cv2.UMat(gray), cv2.UMat(gray * 0 + 255))
        assert sorted(positions(on_umat)) == sorted(positions(keypoints))
        assert as_umat.get().shape == descriptors.shape
        assert positions(detector.detect(gray, np.empty((0, 0), np.uint8))) == positions(keypoints)
        masked, whole = detector.detect([gray, gray], masks=[left, left * 0 + 1])
        assert max(positions(masked))[0] < 101 < max(positions(whole))[0]
