"""Compile the C sources into a shared library. `pip install` does, and so does running this file.

It imports only the standard library, as it runs before the package is installed. `CMakeLists.txt`
does the same for programs in C or C++.
"""

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

FOLDER = Path(__file__).parent
WINDOWS = sys.platform == "win32"
FLAGS = ["-std=gnu11", "-O3", "-ffp-contract=off", "-fno-math-errno", "-Wall", "-Wextra"]
X86_SETS = {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mfma"]}


def library_path() -> Path:
    """The library's name has a digest of the sources, so that a stale library is never loaded."""
    digest = hashlib.sha256(" ".join(FLAGS).encode())
    for source in sorted(FOLDER.rglob("*.[ch]")):
        digest.update(source.read_bytes())
    return FOLDER / f"libboness_st-{digest.hexdigest()[:12]}.{'dll' if WINDOWS else 'so'}"


def find_compiler() -> list[str]:
    """$CC, GCC or Clang. MSVC has no vector types, and GCC misaligns them on Windows."""
    names = ["clang"] if WINDOWS else ["cc", "gcc", "clang"]
    found = shlex.split(os.environ.get("CC", ""), posix=not WINDOWS)
    found = found or [name for name in names if shutil.which(name)][:1]
    if not found:
        raise OSError(f"found no C compiler: looked for $CC, {', '.join(names)}")
    return found


def compile_objects(folder: Path, compiler: Sequence[str], flags: Sequence[str] = ()) -> list[str]:
    """An object file for each source, and for `pipeline.c` one for each instruction set."""
    is_x86 = _run([*compiler, "-dumpmachine"]).startswith(("x86_64", "amd64"))
    jobs = {path.stem: [str(path)] for path in sorted(FOLDER.glob("*.c"))}
    pipeline = jobs.pop("pipeline")
    for name, enabling in {"baseline": [], **(X86_SETS if is_x86 else {})}.items():
        jobs[name] = [*pipeline, f"-DPIPELINE=boness_{name}", *enabling]
    for name, arguments in jobs.items():
        _run([*compiler, *FLAGS, *_shared(), *flags, "-c", *arguments, "-o", f"{folder / name}.o"])
    return [f"{folder / name}.o" for name in jobs]


def build(target: Path, compiler: Sequence[str] = ()) -> None:
    """Write the library to `target`. Raises OSError if the compiler is missing, or fails."""
    compiler = compiler or [*find_compiler(), *shlex.split(os.environ.get("CFLAGS", ""))]
    with TemporaryDirectory(dir=target.parent) as folder:
        objects, draft = compile_objects(Path(folder), compiler), Path(folder, target.name)
        _run(
            [*compiler, *_shared(), "-shared", *objects, *["-lm"] * (not WINDOWS), "-o", str(draft)]
        )
        draft.replace(target)


def _shared() -> list[str]:
    """The flags for a shared library."""
    return ["-DBONESS_SHARED"] if WINDOWS else ["-fPIC", "-fvisibility=hidden", "-pthread"]


def _run(command: Sequence[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise OSError(f"{command[0]} failed with status {done.returncode}\n{done.stderr}")
    sys.stderr.write(done.stderr)
    return done.stdout


def wheel_tag() -> str:
    """The library does not link to Python, so one wheel serves every version."""
    platform = sysconfig.get_platform()
    if sys.platform == "darwin":  # Python may be a universal binary, and the library is not
        version = os.environ.get("MACOSX_DEPLOYMENT_TARGET", "11.0").split(".")[0]
        platform = f"macosx_{max(int(version), 11)}_0_{os.uname().machine}"
    return "py3-none-" + platform.replace("-", "_").replace(".", "_")


def update() -> Path | None:
    """Build the library beside its sources, unless it is up to date. None if that fails."""
    target = library_path()
    try:
        if not target.exists():
            build(target)
            for stale in set(FOLDER.glob("libboness_st-*")) - {target}:
                stale.unlink(missing_ok=True)
    except OSError as error:
        print(f"boness-st will detect in torch, which is slower: {error}", file=sys.stderr)
    return target if target.exists() else None


if __name__ == "__main__":
    update()
