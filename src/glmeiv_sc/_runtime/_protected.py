"""The files that this process has read, which no output may replace.

A file is known by its place on the disk and its last change, and so through any link or relative path. Only its own
kind may take its place: a screen is saved over the file that it came from, and a notebook's cell that writes a table of
pairs can be run again after that table was read.
"""

import os
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

Kind: TypeAlias = Literal["screen", "table", "effects", "calls", "links", "other"]


class Stamp(NamedTuple):
    device: int
    inode: int
    changed: int


#: What each file that this process wrote holds.
_written: dict[Stamp | None, Kind] = {}
#: For each file that it read, the kind of output that may replace it, if any.
_read: dict[Stamp, Kind | None] = {}


def stamp_of(path: str | os.PathLike[str]) -> Stamp | None:
    """None if there is no such file."""
    if not os.path.exists(path):
        return None
    status = os.stat(path)
    return Stamp(status.st_dev, status.st_ino, status.st_mtime_ns)


def note_input(path: str | os.PathLike[str], kind: Kind | None = None) -> None:
    """Every reader calls this for each file, or zarr store, that it opens."""
    if stamp := stamp_of(path):
        _read[stamp] = kind or _written.get(stamp)


def note_output(path: Path, kind: Kind) -> None:
    _written[stamp_of(path)] = kind


def overwrite_error(output: Path, source: Path) -> ValueError:
    return ValueError(f"Writing {output} would overwrite the input {source}. Choose another name.")


def check_spares_inputs(output: Path, kind: Kind | None = None) -> None:
    """Refuse an output that is an input, or lies within one. Without a `kind`, it may replace any earlier output."""
    place = output.resolve()
    stamp = stamp_of(place)
    if stamp in _read:
        allowed = _read[stamp]
        if allowed is None or kind not in (None, allowed):
            raise overwrite_error(output, place)
    for folder in place.parents:
        if stamp_of(folder) in _read:
            raise overwrite_error(output, folder)
