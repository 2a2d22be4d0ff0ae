"""Save to and load from folders and the Hugging Face Hub.

huggingface_hub's own mixin would record the device and load loosely, so this one calls its
functions instead. They are imported on use.
"""

import json
import os
import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from .._support.devices import Device
from .._support.files import write_atomically
from ..networks import Network
from .weights import FILE_NAME, save_network

Self = TypeVar("Self", bound="HubMixin")

REPOSITORY = re.compile(r"\w[\w.-]*/[\w.-]+")
CARD = """---
library_name: boness-st
pipeline_tag: keypoint-detection
---
# BoNeSS-ST weights

A keypoint detector for two-view geometry (arXiv 2503.18767). Load it with
`BoNeSSST.from_pretrained(folder_or_repository)`. `config.json` says how it was trained.
"""


class HubMixin:
    """`save_pretrained`, `from_pretrained` and `push_to_hub`, for `BoNeSSST`."""

    network: Network
    provenance: dict[str, Any]

    def save_pretrained(self, save_directory: str | os.PathLike[str]) -> None:
        """Write the weights, their description and, unless one is there, a model card."""
        folder = Path(save_directory)
        save_network(self.network, folder / FILE_NAME, self.provenance)
        config = {"network": self.network.name, **self.network.config()}
        config["training"] = self.provenance
        write_atomically(folder / "config.json", json.dumps(config, indent=2) + "\n")
        if not (folder / "README.md").exists():
            write_atomically(folder / "README.md", CARD)

    @classmethod
    def from_pretrained(
        cls: type[Self],
        pretrained_model_name_or_path: str | os.PathLike[str],
        *,
        device: Device = None,
        revision: str | None = None,
        cache_dir: str | os.PathLike[str] | None = None,
        local_files_only: bool = False,
        force_download: bool = False,
        token: str | bool | None = None,
        **options: Any,
    ) -> Self:
        """Load a folder, or a repository `owner/name`, which works offline once it is cached."""
        source = pretrained_model_name_or_path
        if isinstance(source, str) and REPOSITORY.fullmatch(source) and not Path(source).exists():
            from huggingface_hub import hf_hub_download

            source = hf_hub_download(
                source,
                FILE_NAME,
                revision=revision,
                cache_dir=Path(cache_dir) if cache_dir else None,
                local_files_only=local_files_only,
                force_download=force_download,
                token=token,
                library_name="boness-st",
            )
        return cls(device, source, **options)  # type: ignore[call-arg]

    def push_to_hub(
        self,
        repo_id: str,
        *,
        private: bool | None = None,
        branch: str | None = None,
        commit_message: str = "Upload BoNeSS-ST weights",
        token: str | None = None,
    ) -> str:
        """Upload what `save_pretrained` writes, and return the commit's address.

        The repository is made if need be. A model card that it already has is kept.
        """
        from huggingface_hub import HfApi

        api = HfApi(token=token, library_name="boness-st")
        repo_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
        if branch:
            api.create_branch(repo_id, branch=branch, exist_ok=True)
        with TemporaryDirectory() as folder:
            self.save_pretrained(folder)
            if api.file_exists(repo_id, "README.md", revision=branch):
                Path(folder, "README.md").unlink()
            commit = api.upload_folder(
                repo_id=repo_id, folder_path=folder, revision=branch, commit_message=commit_message
            )
        return str(commit)
