"""Which features a pair pays for, and the pose from EXIF."""

import io

import numpy as np
import pytest
import skimage.data
import torch
from PIL import ExifTags, Image

from boness_st import Extractor, data, match
from boness_st.image import load_image
from boness_st.matching import images
from boness_st.matching.neighbours import mutual_indices, mutual_indices_by_angle
from helpers import assert_stereo_pose


@pytest.fixture
def extracted(monkeypatch):
    """The descriptor of each extraction."""
    names, extract = [], images.extract_with

    def noting(extractor, raster, **options):
        names.append(extractor.descriptor_name)
        return extract(extractor, raster, **options)

    monkeypatch.setattr(images, "extract_with", noting)
    return names


def test_a_confident_pair_ends_with_its_invariant_features(extracted):
    found = match(data.LEFT, data.RIGHT, intrinsics=data.INTRINSICS)
    assert_stereo_pose(found)
    assert extracted == ["invariant"] * 2 and len(found.keypoints0) == 4096


def test_a_pair_in_doubt_adds_compact_but_no_retries(extracted, stereo):
    found = match(*stereo[:2], top_k=36)
    assert extracted == ["invariant"] * 2 + ["compact"] * 2
    assert (found.reason, len(found.keypoints0), found.matches.min()) == (None, 36, 0)
    assert match(*stereo[:2], top_k=36, search=False).reason is not None


def test_a_users_extractor_comes_first_and_keeps_its_keypoints(extracted, stereo):
    extractor = Extractor("compact", device="cpu", top_k=700)
    found = match(*stereo[:2], extractor=extractor)
    assert extracted == ["compact"] * 2
    assert np.array_equal(found.keypoints0, extractor.extract(stereo[0])["keypoints"][0])
    extracted.clear()
    turned = match(stereo[0], np.rot90(stereo[1]), extractor=extractor)
    assert extracted == ["compact"] * 2 + ["invariant"] * 2 + ["compact"] * 2
    assert turned.reason is None and len(turned.keypoints1) == 700


@pytest.mark.parametrize("turn", [0, 2, None])
def test_matching_by_angle_finds_the_partners_under_any_turn(turn):
    random, count = np.random.default_rng(0), 2500
    first = torch.nn.functional.normalize(torch.tensor(random.normal(size=(count, 32))).float())
    order = np.argsort(np.arange(count) + random.normal(0, 100, count))
    angles = random.uniform(0, 2 * np.pi, count)
    turns = random.uniform(0, 7, count) if turn is None else random.normal(turn, 0.15, count)
    found = mutual_indices_by_angle(first, first[order], 0.9, angles, (angles + turns)[order])
    assert np.array_equal(found, mutual_indices(first, first[order], 0.9))
    assert np.array_equal(order[found[:, 1]], np.arange(count))


def with_exif(pixels, **tags):
    exif, stream = Image.Exif(), io.BytesIO()
    exif.get_ifd(ExifTags.IFD.Exif).update({ExifTags.Base[name]: x for name, x in tags.items()})
    Image.fromarray(pixels).save(stream, "JPEG", quality=95, exif=exif)
    return stream.getvalue()


@pytest.mark.parametrize("model", ["fundamental", "essential"])
def test_exif_gives_the_pose(stereo, model):
    """The crops are centred on the principal points, and 995 px are 58 mm across their diagonal."""
    crops = stereo[0][30:480, 11:612], stereo[1][30:480, 42:643]
    found = match(*(with_exif(x, FocalLengthIn35mmFilm=57) for x in crops), model, top_k=1024)
    assert_stereo_pose(found, 1)
    np.testing.assert_allclose(found.intrinsics[:, 0, 0], 995, rtol=0.03)
    assert np.nanmin(found.points3d[:, 2]) > 5


@pytest.mark.parametrize(
    ("tags", "pixels"),
    [
        ({"FocalLengthIn35mmFilm": 43}, 496.9),
        (
            {
                "FocalLength": 6.0,
                "FocalPlaneXResolution": 2540.0,
                "ExifImageWidth": 800,
                "ExifImageHeight": 600,
            },
            300,
        ),
        ({"FocalLengthIn35mmFilm": 43, "ExifImageWidth": 800, "ExifImageHeight": 800}, None),
        ({"FocalLengthIn35mmFilm": 0, "FocalLength": 6.0}, None),
    ],
)
def test_exifs_focal_length_survives_resizing_but_not_cropping(tags, pixels):
    file = with_exif(skimage.data.coffee()[:300, :400], **tags)
    for source in (file, Image.open(io.BytesIO(file))):
        focal = load_image(source).focal_length
        assert (focal and 500 * focal) == pytest.approx(pixels, abs=0.1)
