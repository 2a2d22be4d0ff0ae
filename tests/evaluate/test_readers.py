"""Pair lists and the public data sets' layouts, built from known geometry."""

import io
import pickle
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest

from boness_st.evaluate import evaluate, read_pairs
from boness_st.evaluate.npz import read_npz
from helpers import encode

HALF = np.array([[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]])


def words(*parts):
    return " ".join(str(x) for part in parts for x in np.ravel(part))


def write(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content if isinstance(content, bytes) else content.encode())


def check(found, scene, names, model="fundamental", intrinsics=None):
    ((first, second, truth),) = found.pairs
    assert (first.path.name, second.path.name, found.model) == (*names, model)
    np.testing.assert_allclose(np.column_stack(truth[:2]), scene.motion[:3], atol=1e-9)
    np.testing.assert_allclose(truth[2:], scene.intrinsics if intrinsics is None else intrinsics)


@pytest.mark.parametrize(
    "save",
    [
        lambda line: line,
        lambda line: f"\ufeff{line}\r\n\r\n",
        lambda line: f"# first second\r  {line.replace(' ', chr(9))}\t# a remark\r",
        lambda line: line.encode("utf-16"),
        lambda line: line.replace("x/a.jpg", '"x\\a.jpg"').replace("-", "\N{MINUS SIGN}"),
    ],
)
def test_pair_lists_as_people_save_them(tmp_path, scene, save):
    line = words("x/a.jpg é.jpg 0 0", scene.intrinsics, scene.motion)
    write(tmp_path, {"x/a.jpg": "", "é.jpg": "", "pairs.txt": save(line)})
    check(read_pairs(tmp_path), scene, ("a.jpg", "é.jpg"))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("a.jpg a.jpg 1 0 0", "5 fields"),
        ("a.jpg b.jpg 1 0 0 0 1 0 0 0 1", "no image"),
        ("a.jpg a.jpg 1,0 0 0 0 1 0 0 0 1", "'1,0'"),
        ("a.jpg a.jpg nan 0 0 0 1 0 0 0 1", "'nan'"),
        ("a.jpg a.jpg 1 0 0 0 0 0 0 0 1", "invertible"),
        (words("a.jpg a.jpg", np.eye(3), np.eye(3), 2 * np.eye(4)), "rotation"),
        (words("a.jpg a.jpg", np.eye(3), np.eye(3), np.eye(4)), "share a list"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, cause):
    write(
        tmp_path,
        {"a.jpg": "", "list.txt": f"a.jpg a.jpg 1 0 0 0 1 0 0 0 1\n\n{line}".encode("latin-1")},
    )
    with pytest.raises((ValueError, OSError), match=f"line 3: .*{cause}"):
        read_pairs(tmp_path / "list.txt")


def test_hpatches(tmp_path):
    for name in ("i_ajuntament", "v_bark", "v_talent"):
        write(tmp_path / name, {f"{n}.ppm": "" for n in range(1, 7)})
        write(tmp_path / name, {f"H_1_{n}": f"1 0 {n} \n0 1 0 \n0 0 1 \n" for n in range(2, 7)})
    found = read_pairs(tmp_path)
    assert (len(found.pairs), found.model) == (10, "homography")
    assert all(f"{pair.truth[0, 2]:g}.ppm" == pair.second.path.name for pair in found.pairs)


def test_imcpt(tmp_path, scene):
    root = tmp_path / "reichstag/set_100"
    write(
        root,
        {"images/1_a.jpg": "", "images/2_b.jpg": "", "calibration/x": "", "new-vis-pairs/x": ""},
    )
    np.save(root / "new-vis-pairs/keys-th-0.1.npy", ["1_a-2_b", "21416139_3508932720-1_a"])
    for stem, k, pose in zip(("1_a", "2_b"), scene.intrinsics, scene.poses, strict=True):
        with h5py.File(root / f"calibration/calibration_{stem}.h5", "w") as file:
            file.update({"K": k + HALF, "R": pose[:3, :3], "T": pose[:3, 3]})
    for folder in (tmp_path, root.parent):
        check(read_pairs(folder), scene, ("1_a.jpg", "2_b.jpg"))


def test_megadepth_of_glue_factory(tmp_path, scene):
    first, second = (words(pose[:3, :3], pose[:3, 3]) for pose in scene.poses)
    views = (
        f"15/a.jpg {first} PINHOLE 320 240 400 410 160.5 120.5\n"
        f"15/b.jpg {second} SIMPLE_PINHOLE 320 240 380 150.5 125.5"
    )
    write(
        tmp_path,
        {
            "images/15/a.jpg": "",
            "images/15/b.jpg": "",
            "views.txt": views,
            "pairs.txt": "15/a.jpg 15/b.jpg",
        },
    )
    check(read_pairs(tmp_path), scene, ("a.jpg", "b.jpg"))


def objects(*items):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def loftr_index(scene):
    return {
        "image_paths": objects("Undistorted_SfM/a.jpg", None, "Undistorted_SfM/b.jpg"),
        "intrinsics": objects(
            scene.intrinsics[0] + HALF, None, np.asfortranarray(scene.intrinsics[1] + HALF)
        ),
        "poses": objects(scene.poses[0], None, scene.poses[1]),
        "pair_infos": [(np.array([0, 2]), np.float64(0.2), np.ones(4))],
    }


def zipped(index):
    stream = io.BytesIO()
    np.savez_compressed(stream, **index | {"pair_infos": np.array(index["pair_infos"], object)})
    return stream.getvalue()


SAVERS = [partial(pickle.dumps, protocol=protocol) for protocol in (3, 4, 5)] + [zipped]


@pytest.mark.parametrize("save", SAVERS)
def test_megadepth_of_loftr(tmp_path, scene, save):
    write(tmp_path, {"Undistorted_SfM/a.jpg": "", "Undistorted_SfM/b.jpg": ""})
    write(tmp_path, {"0015_0.1_0.3.npz": save(loftr_index(scene))})
    for source in (tmp_path, tmp_path / "0015_0.1_0.3.npz"):
        check(read_pairs(source), scene, ("a.jpg", "b.jpg"))


def test_loftrs_own_index_file(data, tmp_path):
    path = data / "faults/loftr/0015_0.1_0.3.npz"
    write(tmp_path, dict.fromkeys(filter(None, read_npz(path)["image_paths"]), ""))
    assert len(read_pairs(path.parent, tmp_path).pairs) == 300


def test_glue_factorys_own_order(data):
    images = data / "pairs/strecha"
    (theirs,) = read_pairs(data / "faults/glue-factory", images).pairs
    (ours,) = (pair for pair in read_pairs(images).pairs if pair[:2] == theirs[:2])
    np.testing.assert_allclose(
        np.column_stack(theirs.truth), np.column_stack(ours.truth), atol=1e-6
    )


def damaged(content, seed):
    random, values = np.random.default_rng(seed), np.frombuffer(content, np.uint8).copy()
    places = random.integers(len(values), size=random.integers(1, 4))
    values[places] = random.choice(values if seed % 2 else 256, len(places))
    start = random.integers(len(values))
    return np.delete(values, slice(start, start + (seed % 3 == 0) * random.integers(99))).tobytes()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("save", [*SAVERS, "pairs.txt", "pairs_calibrated.txt"])
def test_damaged_files_give_sound_pairs_or_a_clear_error(tmp_path, scene, save):
    write(tmp_path, {"Undistorted_SfM/a.jpg": "", "Undistorted_SfM/b.jpg": ""})
    line = words("Undistorted_SfM/a.jpg Undistorted_SfM/b.jpg", scene.intrinsics, scene.motion[:3])
    is_list = isinstance(save, str)
    content, refused = line.encode() if is_list else save(loftr_index(scene)), 0
    for seed in range(400):
        write(tmp_path, {save if is_list else "0015.npz": damaged(content, seed)})
        try:
            truths = [pair.truth for pair in read_pairs(tmp_path).pairs]
        except (ValueError, OSError) as error:
            refused += 1
            assert tmp_path.name in str(error), seed
        else:
            assert all(np.isfinite(np.column_stack(truth)).all() for truth in truths), seed
    assert refused > 200  # most damage must show, and none may give a pair that is not finite


def test_limits_on_size(tmp_path):
    for name, size in (("0015.npz", 2**28), ("pairs.txt", 2**30)):
        with (tmp_path / name).open("wb") as file:
            file.truncate(size + 1)
        with pytest.raises(ValueError, match="limit of"):
            read_pairs(tmp_path / name)
    nested = [0]
    for _ in range(60):
        nested = [nested, nested]  # 2**60 items, if they were copied
    (tmp_path / "0015.npz").write_bytes(pickle.dumps({"nested": nested}))
    assert len(read_npz(tmp_path / "0015.npz")["nested"]) == 2


def test_a_pickle_in_a_data_set_cannot_run_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    for save in SAVERS:
        write(tmp_path, {"0015.npz": save({"pair_infos": [Trap()]})})
        with pytest.raises(ValueError, match="only arrays"):
            read_pairs(tmp_path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("form", ["R, then t", "4x4", "our own"])
def test_scannet_of_glue_factory(tmp_path, scene, form):
    forms = {"R, then t": words(scene.motion[:3, :3], scene.motion[:3, 3]), "4x4": scene.motion}
    line = words("s/15.jpg s/585.jpg", scene.intrinsics, forms.get(form, scene.motion[:3]))
    write(tmp_path / "scannet1500", {"s/15.jpg": "", "s/585.jpg": "", "pairs_calibrated.txt": line})
    for source in ("scannet1500", "scannet1500/pairs_calibrated.txt"):
        check(read_pairs(tmp_path / source), scene, ("15.jpg", "585.jpg"), "essential")


def test_scannet_from_the_files_that_loftrs_loader_reads(tmp_path, scene):
    """Poses go from camera to world, and the intrinsics are for 640x480."""
    image = encode(np.zeros((960, 1280), np.uint8), "JPEG")
    for frame, pose in zip((15, 585), scene.poses, strict=True):
        files = {f"color/{frame}.jpg": image, f"pose/{frame}.txt": words(np.linalg.inv(pose))}
        write(tmp_path / "scene0707_00", files)
    np.savez(tmp_path / "test.npz", name=np.uint16([[707, 0, 15, 585]]))
    np.savez(tmp_path / "intrinsics.npz", scene0707_00=[500, 0, 319.5, 0, 510, 239.5, 0, 0, 1])
    camera = [[1000, 0, 639.5], [0, 1020, 479.5], [0, 0, 1]]
    check(read_pairs(tmp_path), scene, ("15.jpg", "585.jpg"), "essential", [camera] * 2)


def test_scannet_of_loftr(tmp_path, scene):
    camera = "400 0 160 0\n0 410 120 0\n0 0 1 0\n0 0 0 1\n"
    write(
        tmp_path / "scene0707_00",
        {"color/15.jpg": "", "color/585.jpg": "", "intrinsic/intrinsic_color.txt": camera},
    )
    np.savez(
        tmp_path / "test.npz",
        name=np.uint16([[707, 0, 15, 585]]),
        rel_pose=scene.motion[:3].reshape(1, 12),
    )
    check(read_pairs(tmp_path), scene, ("15.jpg", "585.jpg"), "essential", scene.intrinsics[[0, 0]])


def test_heb(tmp_path, scene):
    write(
        tmp_path,
        {"1dsfm/Alamo/images/1_a_o.jpg": "", "1dsfm/Alamo/images/2_b_o.jpg": "", "test/x": ""},
    )
    with h5py.File(tmp_path / "test/Alamo_homographies.h5", "w") as file:
        file.update({"corr_1_a_o_2_b_o": np.zeros((9, 10)), "pose_1_a_o_2_b_o": scene.motion[:3]})
        file.update({"K_1_a_o": scene.intrinsics[0] + HALF, "K_2_b_o": scene.intrinsics[1] + HALF})
    check(
        read_pairs(tmp_path / "test", tmp_path / "1dsfm"),
        scene,
        ("1_a_o.jpg", "2_b_o.jpg"),
        "homography",
    )
    with pytest.raises(FileNotFoundError, match="images="):
        read_pairs(tmp_path / "test")


def test_another_encoding_is_refused_and_not_guessed(tmp_path):
    for text in ("é.jpg é.jpg 1 0 0 0 1 0 0 0 1", "é.jpg é.jpg 1 0 0 0 1 0 0 0 1\n"):
        (tmp_path / "list.txt").write_bytes(text.encode("latin-1"))
        with pytest.raises(ValueError, match="save it as UTF-8"):
            read_pairs(tmp_path / "list.txt")


@pytest.mark.parametrize("factor", [1 / 200, 2, 0.5])
def test_intrinsics_that_are_not_in_the_images_pixels_are_refused(photos, detector, factor):
    camera = np.diag([factor, factor, 1]) @ [[200, 0, 99.5], [0, 200, 74.5], [0, 0, 1]]
    (photos / "list.txt").write_text(
        words("a.png b.png", camera, camera, np.eye(4) + np.eye(4, k=3))
    )
    with pytest.raises(ValueError, match=r"a\.png is 200x150"):
        evaluate([read_pairs(photos / "list.txt")], {"ours": detector}, None, top_k=[20])
