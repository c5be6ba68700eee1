"""What every command does with its inputs and outputs."""

import inspect
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mudata import MuData

from .. import io
from .._messages import logger
from .._runtime._files import check_output
from ..io._exports import check_table_path
from ..io._objects import SCREEN_FORMATS, check_screen_path
from ..io._read import Reading, read_screen


def check_not_inputs(outputs: list[Path], inputs: list[Any]) -> None:
    for output in outputs:
        for source in (Path(path).resolve() for path in inputs if path is not None):
            in_store = source.suffix == ".zarr" and output.resolve().is_relative_to(source)
            if (
                in_store
                or source.is_relative_to(output.resolve())
                or (output.exists() and source.exists() and output.samefile(source))
            ):
                raise ValueError(f"Writing {output} would overwrite the input {source}. Choose another name.")


def check_outputs(outputs: list[Path], inputs: list[Any], fdr: float | None = None, matrix: bool = True) -> None:
    """`matrix` allows an .h5ad file of the effects."""
    check_not_inputs(outputs, inputs)
    if fdr is not None and not (0 < fdr <= 1 and all(output.suffix != ".h5ad" for output in outputs)):
        raise ValueError(
            "--fdr selects the rows of a table, so it must be above 0 and at most 1, with no .h5ad output."
        )
    for output in outputs:
        if matrix and output.suffix == ".h5ad":
            check_output(output)
            continue
        (check_screen_path if output.suffix in SCREEN_FORMATS else check_table_path)(output)


def write_outputs(outputs: list[Path], mdata: MuData, write_table: Callable[[Path], None]) -> None:
    # Tables first: they are small, so a full disk is least likely to lose the result.
    for output in sorted(outputs, key=lambda path: path.suffix in SCREEN_FORMATS):
        io.write(mdata, output) if output.suffix in SCREEN_FORMATS else write_table(output)
        logger.info(f"Wrote {output}")


def read_input(paths: list[Path], arguments: Namespace, grna_mod: str | None) -> MuData:
    given = {name: value for name, value in vars(arguments).items() if name in Reading._fields}
    given |= {"grna_mod": grna_mod, "expects_guides": arguments.command == "assign", "hold": False}
    return read_screen(paths, Reading(arguments.command != "qc", **given))


def sources_of(arguments: Namespace) -> list[Any]:
    return [*arguments.input, *(getattr(arguments, name, None) for name in ("targets", "guides"))]


def options_for(function: Callable[..., Any], arguments: Namespace) -> dict[str, Any]:
    """The given flags that are options of `function`."""
    parameters = inspect.signature(function).parameters
    options = {name: value for name, value in vars(arguments).items() if value is not None and name != "pairs"}
    return {name: value for name, value in options.items() if name in parameters} | {
        "progress": False if arguments.quiet else None
    }
