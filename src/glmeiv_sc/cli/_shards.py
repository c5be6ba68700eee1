"""Fitting one shard of a run, and putting the merged shards back in their screen. Only a running command loads this."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mudata import MuData

from .. import __version__
from .._arrays import digest
from .._comparison._comparison import Method
from .._comparison._targets import thresholding
from .._fit._checkpoints import SharedWork
from .._fit._driver import resolve
from .._fit._run import run
from .._fit._stored import fits_the_cells
from .._messages import logger
from .._options import Options
from .._results._holder import check_place, store_fit
from .._results._migrate import tool_of
from .._results._shards import rows_of_shard, write_shard
from .._results._stale import changes
from .._runtime._files import check_output, of_files
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._screen._pairs import Grid, Pairs
from ._files import Sources, check_not_inputs
from ._flags import GuideSource, Shard


def check_shard_output(outputs: list[Path], sources: Sources) -> None:
    check_not_inputs(outputs, sources)
    if len(outputs) > 1 or check_output(outputs[0]).suffix != ".h5":
        raise ValueError("A shard has one output, an .h5 file. `glmeiv-sc merge` makes tables and screens of them.")


def _method(tool_name: str, given: Mapping[str, Any]) -> Method:
    if tool_name == "thresholded_regression":
        return thresholding(given.get("threshold", "bayes"))
    return Method(tool_name, calls=given.get("calls"))


@dataclass(frozen=True, kw_only=True)
class ShardJob:
    """Which shard to fit, from which files, and with what means."""

    shard: Shard
    output: Path
    sources: list[Path | None]
    guides: GuideSource
    n_jobs: int | None
    progress: bool | None
    client: Any
    checkpoint: Path | None

    def fit(self, mdata: MuData, asked: Any, tool_name: str, given: Mapping[str, Any]) -> None:
        """Fit this shard's part of the pairs that are `asked` for, with the tool's `given` keywords, and save it."""
        options = Options.pick(given)
        method = _method(tool_name, given)
        # Every shard stops at an unknown name, not just the one that has it.
        all_pairs = resolve(Inputs(mdata, options), asked, options)
        pairs = self._share_of(all_pairs)
        runner = Runner(self.n_jobs, self.progress, self.client, shared=self._shared_work(pairs, options, method))
        run(mdata, pairs, options, method, runner, checkpoint=self._checkpoint_folder(), key=tool_name, copy=False)
        write_shard(self.output, mdata.uns[tool_name], all_pairs, self.shard.number, self.shard.n_shards)
        logger.info(f"Wrote {self.output}")

    def _share_of(self, pairs: Pairs | Grid) -> Pairs | Grid:
        if isinstance(pairs, Grid):
            return pairs.part(self.shard.number, self.shard.n_shards)
        return pairs.take(rows_of_shard(pairs, self.shard.number, self.shard.n_shards))

    def _checkpoint_folder(self) -> Path | None:
        if self.checkpoint is None:
            return None
        return self.checkpoint / f"shard-{self.shard.number}-of-{self.shard.n_shards}"

    def _shared_work(self, pairs: Pairs | Grid, options: Options, method: Method) -> SharedWork | None:
        """A folder beside the output for the work that all shards need, named after everything that decides it."""
        if self.shard.n_shards == 1:
            return None
        # The responders and the replicates' spread are those of the shard's own targets.
        targets = pairs.target_names if options.responders or options.replicate else None
        reading = (of_files(self.sources), self.guides.grna_type, self.guides.labels)
        stamp = digest(__version__, *reading, options, method, targets)
        return SharedWork(self.output.with_name(f".glmeiv-shared-{stamp}"))


def store_merged(mdata: MuData, key: str, entry: dict[str, Any]) -> None:
    """Store the merged shards in a screen, if it is the one that they were fitted on."""
    changed = changes(mdata, entry) if fits_the_cells(mdata, entry) else ["cells or covariates"]
    if changed:
        raise ValueError(f"The shards were fitted on other {' and '.join(changed)} than those of --screen.")
    check_place(mdata, key, tool_of(entry))
    store_fit(mdata, key, entry, {})
