"""Finished tasks on disk: a manifest that says which run they belong to, and one .npz file for each task."""

import copy
import json
import os
import zipfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
from filelock import FileLock

from .._comparison._cells import choose_cells
from .._comparison._comparison import Method, Setting
from .._estimator._effects import ESTIMATOR
from .._messages import logger, some
from .._options import Options
from .._results._assignments import known_in
from .._results._entries import method_params, option_params
from .._results._fingerprints import differences, of_run
from .._runtime._files import replacing
from .._runtime._runner import Runner
from .._runtime._tasks import Result
from .._screen._inputs import Inputs
from .._screen._pairs import Grid, Pairs
from ._driver import fit, prepare
from ._outcome import Outcome

#: Raise this when a task's name or result changes its meaning.
FORMAT = 4
_MANIFEST = "manifest.json"
#: The subfolder for the counts that are sorted by gene, which is made before the manifest.
SORTED = "sorted-counts"
#: What reading a damaged .npz file can raise.
_DAMAGE = (OSError, ValueError, KeyError, EOFError, TypeError, NotImplementedError, zipfile.BadZipFile)
#: How long a shard waits for another's work before it does that work itself, in seconds.
_LONGEST_WAIT = 3600


class Checkpoint:
    """A folder of the finished tasks of one run."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, str]) -> None:
        """Open the folder, or begin it. `identity` has a fingerprint of each thing that decides the results."""
        self.folder = Path(folder)
        if (self.folder / _MANIFEST).exists():
            self._check(identity)
        else:
            self._begin(identity)

    def _begin(self, identity: dict[str, str]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with replacing(self.folder / _MANIFEST) as draft:
            draft.write_text(json.dumps({"format": FORMAT, "identity": identity}, indent=1))

    def _check(self, identity: dict[str, str]) -> None:
        path = self.folder / _MANIFEST
        advice = "Name another folder, or delete this one to start again."
        try:
            manifest = json.loads(path.read_text())
            stored_format = int(manifest["format"])
            stored_identity = dict(manifest["identity"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"The checkpoint's {path} is damaged, so its origin is unknown. {advice}") from error
        if stored_format > FORMAT:
            raise ValueError(f"The checkpoint {self.folder} was written by a newer release. Upgrade glmeiv-sc.")
        if changed := differences(stored_identity, identity):
            raise ValueError(
                f"The checkpoint {self.folder} was made with other data or options: {some(changed)}. {advice}"
            )

    def within(self, name: str) -> Self:
        """A subfolder for a further stage of the same run, whose tasks have the same names."""
        inner = copy.copy(self)
        inner.folder = self.folder / name
        inner.folder.mkdir(exist_ok=True)
        return inner

    def load(self, name: str) -> Result | None:
        """A task's result, or None if it has not finished or its file fails its checksums."""
        path = self.folder / f"{name}.npz"
        if not path.exists():
            return None
        with suppress(*_DAMAGE):
            with path.open("rb") as file, np.load(file) as archive:
                result = dict(archive)
            contents = list(result.pop("contents"))
            if contents == [name, *sorted(result)]:
                return result
        logger.warning(f"{path} is damaged, and will be computed again.")
        return None

    def save(self, name: str, result: Result) -> None:
        """The file lists its task and its arrays, so that one that was renamed or has lost an array is noticed."""
        with replacing(self.folder / f"{name}.npz") as draft:
            np.savez(draft, contents=[name, *sorted(result)], **result)  # type: ignore[arg-type]


class SharedWork(Checkpoint):
    """What the shards of one run all need. The first to want a part works it out, while the others wait for it."""

    def __init__(self, folder: Path) -> None:
        """The folder's name says which run it is for, so it has no manifest."""
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def once(self, name: str, compute: Callable[[], Result]) -> Result:
        with ExitStack() as held:
            # Where files cannot be locked, shards that start together each do the work.
            with suppress(OSError, NotImplementedError):
                held.enter_context(FileLock(self.folder / f"{name}.lock", timeout=_LONGEST_WAIT))
            result = self.load(name)
            if result is None:
                result = compute()
                self.save(name, result)
        return result


def _is_outdated(folder: Path) -> bool:
    """Whether the folder is a checkpoint of an earlier format or estimator. A damaged one is not."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        manifest = json.loads((folder / _MANIFEST).read_text())
        return manifest["format"] < FORMAT or int(manifest["identity"]["estimator"]) < ESTIMATOR
    return False


def usable_folder(given: Path) -> Path:
    """The given folder or, if its chunks are outdated, a subfolder. Chunks of two estimators must never meet."""
    folder = given
    while _is_outdated(folder):
        folder = folder / f"estimator-{ESTIMATOR}"
    has_other_files = any(not path.name.startswith((".", SORTED)) for path in folder.glob("*"))
    if folder.is_file() or (has_other_files and not (folder / _MANIFEST).exists()):
        raise ValueError(f"{folder} is in use and is not a checkpoint. Name a new or empty folder.")
    if folder != given and not folder.exists():
        logger.warning(
            f"The chunks in {given} are from an earlier estimator or format, and are left as they are. The run starts "
            f"afresh, in {folder}."
        )
    return folder


def _identity(setting: Setting, pairs: Pairs | Grid, given: Options) -> dict[str, str]:
    """All that decides a run's results: the options as the user gave them, the method, the data and the pairs."""
    params = option_params(given, setting.screen.inputs) | method_params(setting.method)
    return {name: str(value) for name, value in params.items()} | of_run(setting, pairs)


def resume(
    inputs: Inputs, pairs: Pairs | Grid, options: Options, method: Method, runner: Runner, folder: Path
) -> Outcome:
    """Fit the pairs. Each finished chunk is saved in the `usable_folder`, and those that it has are skipped."""
    known = known_in(inputs)
    setting = choose_cells(inputs, options, method, known)
    runner = replace(runner, checkpoint=Checkpoint(folder, _identity(setting, pairs, options)))
    comparison = prepare(setting, runner, known)
    if comparison.options.grna_family != options.grna_family:
        # The guide counts were found to be negative binomial. Tasks of that model must not meet the Poisson ones.
        runner = runner.within("nb")
    return fit(comparison, pairs, runner)
