"""What users install."""

import tarfile
import zipfile
from pathlib import Path

from boness_st.checkpoints.weights import BUNDLED
from helpers import python


def test_a_wheel_built_from_the_sdist_detects_outside_the_checkout(tmp_path):
    python("-m", "build", "--no-isolation", "--outdir", tmp_path, Path(__file__).parents[1])
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        assert any(name.endswith("weights/README.md") for name in sdist.getnames())
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "boness_st/py.typed" in wheel.namelist()
        wheel.extractall(tmp_path / "site")
    script = f"""
import boness_st, boness_st.data
print(boness_st.__file__)
print(*(len(boness_st.BoNeSSST("cpu", n).detect(boness_st.data.LEFT, 99)) for n in {BUNDLED}))
"""
    location, counts = python("-c", script, cwd=tmp_path / "site").splitlines()
    assert Path(location).is_relative_to(tmp_path.resolve() / "site")
    assert counts.split() == ["99"] * len(BUNDLED)
