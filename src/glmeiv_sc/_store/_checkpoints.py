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

from .._analysis._cells import choose_cells
from .._analysis._driver import fit, prepare, resolve
from .._analysis._records import ESTIMATOR, Method, Outcome, Prepared, Setting
from .._engine._runner import Runner
from .._engine._tasks import Result
from .._files import replacing, try_lock
from .._messages import logger, some
from .._options import Options
from .._screen._inputs import Inputs
from .._screen._pairs import Grid, Pairs
from . import _entries as storage
from . import _older as older
from ._assignments import known_in
from ._fingerprints import differences, of_run

#: Raise this when a task's name or result changes its meaning, and keep older folders working in `resume`.
FORMAT = 3
_MANIFEST = "manifest.json"


class _Unfinished(Exception):
    """A checkpoint that takes no more pairs lacks some."""


class Checkpoint:
    #: Whether its pairs are from another estimator, so that ours must not join them.
    is_closed = False
    #: For a closed one, the fitted cells, by which its genes were cut.
    n_cells = 0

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
        if changed := differences(theirs, identity):
            raise ValueError(
                f"The checkpoint {self.folder} was made with other data or options: {some(changed)}. {mend}"
            )

    def load(self, name: str) -> Result | None:
        """None for a task that has not finished, or whose file fails its checksums."""
        result = self._read(name)
        if result is None and self.is_closed and not name.startswith("guides"):
            raise _Unfinished
        return result

    def _read(self, name: str) -> Result | None:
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
    # An option that a later release adds must not disown older checkpoints while it has the meaning they had.
    usual = {name: older.FIRST_RELEASE.get(name, getattr(Options, name, None)) for name in params}
    return {name: str(value) for name, value in params.items() if value != usual[name]} | of_run(setting, pairs)


def _begin(setting: Setting, runner: Runner, checkpoint: Checkpoint) -> tuple[Prepared, Runner]:
    runner = replace(runner, checkpoint=checkpoint)
    prepared = prepare(setting, runner, known_in(setting.screen.inputs))
    return prepared, runner if prepared.options.grna_family == setting.options.grna_family else runner.within("nb")


def resume(
    inputs: Inputs, pairs: Pairs | Grid, options: Options, method: Method, runner: Runner, folder: Path
) -> tuple[Outcome, int]:
    """The outcome, and its estimator. Chunks of two never meet: a later one begins again, in a folder within."""
    version, inner = Checkpoint.format_of(folder) or FORMAT, folder / f"estimator-{ESTIMATOR}"
    if version < 3 and not inner.exists() and not options.balance:
        own, listed = replace(options, balance=False), pairs
        if version == 1:
            logger.warning(
                f"The checkpoint {folder} is from a release with the paper's guide model and library sizes, so the "
                "run is finished with those. Delete the folder to start again with today's defaults."
            )
            own = replace(own, **{k: v for k, v in older.FIRST_RELEASE.items() if getattr(own, k) in ("auto", None)})
            listed = resolve(inputs, pairs.table(), own) if isinstance(pairs, Grid) else pairs
        setting = choose_cells(older.as_first_read(inputs), own, method)
        checkpoint = Checkpoint(folder, older.first_identity(_identity(setting, listed, own), setting))
        prepared, reader = _begin(setting, runner, checkpoint)
        prepared, is_same = older.as_first_fitted(prepared, version)
        reader.checkpoint.is_closed, reader.checkpoint.n_cells = not is_same, prepared.screen.cells.n
        with suppress(_Unfinished):
            outcome = fit(prepared, listed, reader)
            if not is_same:
                logger.warning(
                    f"The checkpoint {folder} holds a finished run of an earlier release, and these are its results. "
                    "Name another folder to fit again."
                )
            return outcome, 1
    if version < 3:
        logger.warning(f"The chunks in {folder} are from an earlier estimator. All pairs are fitted anew, in {inner}.")
    setting = choose_cells(inputs, options, method)
    checkpoint = Checkpoint(inner if version < 3 else folder, _identity(setting, pairs, options))
    prepared, runner = _begin(setting, runner, checkpoint)
    return fit(prepared, pairs, runner), ESTIMATOR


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
