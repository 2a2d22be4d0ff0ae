"""Add the native back end to a wheel. Without a compiler, the wheel is pure Python."""

import runpy
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

NATIVE = "boness_st/detect/native"


class NativeHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        native = runpy.run_path(str(Path(self.root, NATIVE, "build.py")))
        self.folder = TemporaryDirectory()
        if version == "editable":
            native["update"]()
            return
        # Not the checkout's own library, which may be for another platform.
        library = Path(self.folder.name, native["library_path"]().name)
        try:
            native["build"](library)
        except OSError as error:
            self.app.display_warning(f"boness-st will detect in torch, which is slower: {error}")
            return
        build_data["force_include"][str(library)] = f"{NATIVE}/{library.name}"
        build_data.update(pure_python=False, tag=native["wheel_tag"]())

    def finalize(self, *_: object) -> None:
        with suppress(OSError):
            self.folder.cleanup()
