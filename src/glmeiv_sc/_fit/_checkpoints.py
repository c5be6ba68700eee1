"""Finished tasks on disk: a manifest that says what run they belong to, and one .npz file each."""

import copy
import json
import os
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._comparison._cells import choose_cells
from .._comparison._comparison import Method, Setting
from .._estimator._effects import ESTIMATOR
from .._messages import logger, some
from .._options import Options
from .._results import _entries as storage
from .._results._assignments import known_in
from .._results._fingerprints import differences, of_run
from .._runtime._files import replacing, try_lock
from .._runtime._runner import Runner
from .._runtime._tasks import Result
from .._screen._inputs import Inputs
from .._screen._pairs import Grid, Pairs
from ._driver import fit, prepare
from ._outcome import Outcome

#: Raise this when a task's name or result changes its meaning.
FORMAT = 4
_MANIFEST = "manifest.json"


class Checkpoint:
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
    def is_from_earlier_estimator(folder: Path) -> bool:
        """False for a folder that is no checkpoint yet, or is damaged."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            manifest = json.loads((folder / _MANIFEST).read_text())
            return manifest["format"] < FORMAT or int(manifest["identity"]["estimator"]) < ESTIMATOR
        return False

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
        if changed := differences(theirs, identity):
            raise ValueError(
                f"The checkpoint {self.folder} was made with other data or options: {some(changed)}. {mend}"
            )

    def load(self, name: str) -> Result | None:
        """None for a task that has not finished, or whose file fails its checksums."""
        if not (path := self.folder / f"{name}.npz").exists():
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


def _identity(setting: Setting, pairs: Pairs | Grid, options: Options) -> dict[str, str]:
    """`options` are those that the user gave."""
    params = storage.option_params(options, setting.screen.inputs) | storage.method_params(setting.method)
    return {name: str(value) for name, value in params.items()} | of_run(setting, pairs)


def resume(
    inputs: Inputs, pairs: Pairs | Grid, options: Options, method: Method, runner: Runner, folder: Path
) -> Outcome:
    """Chunks of two estimators never meet: a later one begins again, in a folder within."""
    if Checkpoint.is_from_earlier_estimator(folder):
        earlier, folder = folder, folder / f"estimator-{ESTIMATOR}"
        if not folder.exists():
            logger.warning(
                f"The chunks in {earlier} are from an earlier estimator, and are left as they are. The run starts "
                f"afresh, in {folder}."
            )
    known = known_in(inputs)
    setting = choose_cells(inputs, options, method, known)
    runner = replace(runner, checkpoint=Checkpoint(folder, _identity(setting, pairs, options)))
    comparison = prepare(setting, runner, known)
    return fit(
        comparison, pairs, runner if comparison.options.grna_family == options.grna_family else runner.within("nb")
    )


class SharedWork(Checkpoint):
    """What the shards of one run all need. The first to want a part works it out, while the others wait for it."""

    def __init__(self, folder: Path) -> None:
        """The folder's name says which run it is for."""
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def once(self, name: str, compute: Callable[[], Result]) -> Result:
        with (self.folder / f"{name}.lock").open("a") as lock:
            # Where files cannot be locked, shards that start together each do the work.
            try_lock(lock, wait=True)
            if (result := self.load(name)) is None:
                self.save(name, result := compute())
        return result
