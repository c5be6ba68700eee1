"""What every command does with its inputs and outputs. The readers and writers load only once a command runs."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import permutations
from pathlib import Path
from typing import TYPE_CHECKING, Any

import glmeiv_sc as gs

from .._messages import logger
from .._runtime._protected import check_spares_inputs, overwrite_error
from ._flags import GUIDES_IN_INPUT, NONE_GIVEN, GuideSource

if TYPE_CHECKING:
    import pandas as pd
    from mudata import MuData

#: The files that a command reads. None stands for a flag that was not given.
Sources = Sequence[Path | str | None]


def is_screen(path: Path) -> bool:
    from ..io._objects import SCREEN_FORMATS

    return path.suffix in SCREEN_FORMATS


def is_matrix(path: Path) -> bool:
    return path.suffix == ".h5ad"


def _would_overwrite(output: Path, source: Path) -> bool:
    is_inside_store = source.suffix == ".zarr" and output.resolve().is_relative_to(source)
    is_at_or_above = source.is_relative_to(output.resolve())
    is_linked = output.exists() and source.exists() and output.samefile(source)
    return is_inside_store or is_at_or_above or is_linked


def check_not_inputs(outputs: Sequence[Path], sources: Sources) -> None:
    """Refuse an output that would take the place of a file that the command names: an input, or another output."""
    resolved = [Path(source).resolve() for source in sources if source is not None]
    for output in outputs:
        for source in resolved:
            if _would_overwrite(output, source):
                raise overwrite_error(output, source)
    for output, other in permutations(outputs, 2):
        if _would_overwrite(output, other.resolve()):
            raise ValueError(f"The outputs {output} and {other} would overwrite each other. Give each its own name.")


def check_outputs(
    outputs: Sequence[Path],
    sources: Sources,
    *,
    fdr: float | None = None,
    allow_matrix: bool = False,
    check_result: Callable[[Path], None] | None = None,
) -> None:
    """Refuse, before any work is done, an output that could not be written or would destroy an input.

    `check_result` is for a result that has other formats than a table's.
    """
    from .._runtime._files import check_output
    from ..io._exports import check_table_path
    from ..io._objects import check_screen_path

    check_not_inputs(outputs, sources)
    if fdr is not None and (not 0 < fdr <= 1 or any(map(is_matrix, outputs))):
        raise ValueError(
            "--fdr selects the rows of a table, so it must be above 0 and at most 1, with no .h5ad output."
        )
    for output in outputs:
        if allow_matrix and is_matrix(output):
            check_output(output)
        elif is_screen(output):
            check_screen_path(output)
        else:
            (check_result or check_table_path)(output)


def read_input(
    paths: Path | list[Path],
    guides: GuideSource = GUIDES_IN_INPUT,
    options: Mapping[str, Any] = NONE_GIVEN,
    *,
    outputs: Sequence[Path],
    counts: bool | None = None,
    expects_guides: bool = False,
) -> "MuData":
    """The screen, with its counts left on disk where they can be.

    Only now is it known which of a folder's files are inputs, so the `outputs` are checked again before any work.
    So is whether they can do without `counts`.
    """
    from ..io._read import Reading, read_screen
    from ..io._references import has_genes_on_disk

    reading = Reading(
        backed=True,
        targets=guides.targets,
        grna_type=guides.grna_type,
        labels=guides.labels,
        guides=guides.guides,
        control_label=options.get("control_label"),
        rna_mod=options.get("rna_mod"),
        grna_mod=options.get("grna_mod"),
        expects_guides=expects_guides,
        hold=False,
    )
    mdata = read_screen(paths, reading)
    for output in outputs:
        check_spares_inputs(output)
    if counts is False and any(map(is_screen, outputs)) and not has_genes_on_disk(mdata):
        raise ValueError("--no-counts needs gene counts in .h5mu, .h5ad or zarr files. Leave the flag out.")
    return mdata


def write_outputs(
    outputs: Sequence[Path], mdata: "MuData", write_result: Callable[[Path], None], counts: bool | None = None
) -> None:
    """Save the screen under each name that has a screen's ending, and give the other names to `write_result`.

    By default, a screen that came without its `counts` is saved without them.
    """
    from ..io._references import has_attached_counts

    # Tables go first: they are small, so a full disk is least likely to lose the result.
    for output in sorted(outputs, key=is_screen):
        if is_screen(output):
            gs.io.write(mdata, output, counts=not has_attached_counts(mdata) if counts is None else counts)
        else:
            write_result(output)
        logger.info(f"Wrote {output}")


def write_screen_or_table(
    outputs: Sequence[Path], mdata: "MuData", table: "pd.DataFrame", counts: bool | None = None
) -> None:
    write_outputs(outputs, mdata, partial(gs.io.write_table, table), counts)
