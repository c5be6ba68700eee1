"""Finished tasks on disk: a manifest that says what run they belong to, and one .npz file each."""

import copy
import json
import os
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from .._files import replacing
from .._messages import logger, some
from ._tasks import Result

#: Raise this when a task's name or result changes its meaning, and keep older folders working in `estimate`.
FORMAT = 3
_MANIFEST = "manifest.json"


class Unfinished(Exception):
    """A checkpoint that takes no more pairs lacks some."""


class Checkpoint:
    #: Whether its pairs are from another estimator, so that ours must not join them.
    is_closed = False

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, str]) -> None:
        """`identity` has a fingerprint of each thing that decides the results."""
        self.folder = Path(folder)
        manifest = self.folder / _MANIFEST
        if manifest.exists():
            self._check(manifest, identity)
            return
        if self.folder.is_file() or any(not path.name.startswith(".") for path in self.folder.glob("*")):
            raise ValueError(f"{self.folder} is in use and is not a checkpoint. Name a new or empty folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        with replacing(manifest) as draft:
            draft.write_text(json.dumps({"format": FORMAT, "identity": identity}, indent=1))

    @staticmethod
    def format_of(folder: str | os.PathLike[str]) -> int | None:
        """None for a folder that is no checkpoint yet, or is damaged."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            return int(json.loads(Path(folder, _MANIFEST).read_text())["format"])
        return None

    def within(self, name: str) -> "Checkpoint":
        """For a further stage of the same run, whose tasks have the same names."""
        inner = copy.copy(self)
        inner.folder = self.folder / name
        inner.folder.mkdir(exist_ok=True)
        return inner

    def _check(self, manifest: Path, identity: dict[str, str]) -> None:
        mend = "Name another folder, or delete this one to start again."
        try:
            stored = json.loads(manifest.read_text())
            version, theirs = int(stored["format"]), dict(stored["identity"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"The checkpoint's {manifest} is damaged, so its origin is unknown. {mend}") from error
        if version > FORMAT:
            raise ValueError(f"The checkpoint {self.folder} was written by a newer release. Upgrade glmeiv-sc.")
        if changed := sorted(name for name in theirs | identity if theirs.get(name) != identity.get(name)):
            raise ValueError(
                f"The checkpoint {self.folder} was made with other data or options: {some(changed)}. {mend}"
            )

    def load(self, name: str) -> Result | None:
        """None for a task that has not finished, or whose file fails its checksums."""
        path = self.folder / f"{name}.npz"
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file) as archive:
                result = dict(archive)
            if list(result.pop("contents")) == [name, *sorted(result)]:
                return result
        except (OSError, ValueError, KeyError, EOFError, TypeError, NotImplementedError, zipfile.BadZipFile):
            pass
        logger.warning(f"{path} is damaged, and will be computed again.")
        return None

    def save(self, name: str, result: Result) -> None:
        with replacing(self.folder / f"{name}.npz") as draft:
            np.savez(draft, contents=[name, *sorted(result)], **result)  # type: ignore[arg-type]
