"""Finding the cells of a guide file among those of the genes, however each side marks its lanes."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._messages import logger, some
from .._screen._modalities import check_overlap
from .._screen._tables import plain_header
from .._types import Array, Floats, Indices, Marks

BARCODE = re.compile(r"[ACGTN]{8,}(?:[-_+][ACGTN]{8,})*")
_SUFFIX = re.compile(r"[-.]\d+$")
_LANE_HEADER = re.compile(r"(lane|gem_?(group|well)|channel|sample|batch|(sub)?library|run|orig_ident)(_?(id|name))?")
_MOST_LANES = 1000
#: Lanes have a few barcodes in common by chance, which hold a far smaller share of the UMIs than this.
_BEYOND_CHANCE = 0.15
#: A join that loses more than this share of either side gives a warning.
_NOTABLE_LOSS = 0.1


def is_lane_header(header: object) -> bool:
    return _LANE_HEADER.fullmatch(plain_header(header)) is not None


def _split(name: str, sample: str = "") -> tuple[str, str]:
    """A cell's bare barcode, and the mark of its lane: what is around the barcode, with `*` in its place."""
    if match := BARCODE.search(name):
        return match[0], f"{name[: match.start()]}*{name[match.end() :]}"
    rest, mark = _split_off_sample(name, sample)
    bare = _SUFFIX.sub("", rest)
    return bare, mark + rest[len(bare) :]


def _split_off_sample(name: str, sample: str) -> tuple[str, str]:
    prefix = f"{sample}_" if sample and name.startswith(f"{sample}_") else ""
    return name.removeprefix(prefix), f"{prefix}*"


def _words(mark: str) -> list[str]:
    """What stands before the barcode and after it, without separators."""
    return [part.strip("-_.:#") for part in mark.split("*")]


class Cells:
    """The genes' cells, each as a bare barcode in a lane."""

    def __init__(self, obs: pd.DataFrame) -> None:
        self.names = obs.index
        samples = obs["sample"].astype(str) if "sample" in obs else [""] * len(obs)
        bare, marks = zip(*map(_split, self.names, samples), strict=True)
        # In names such as `cell-17`, the number is no lane.
        self._has_marks = len(set(marks)) <= min(len(set(bare)), _MOST_LANES)
        if not self._has_marks:
            bare, marks = zip(*map(_split_off_sample, self.names, samples), strict=True)
        self.lanes, self.marks = pd.factorize(np.array(marks, object))
        codes, barcodes = pd.factorize(np.array(bare, object))
        self.barcodes = pd.Index(barcodes)
        #: By barcode and lane, the cell's row plus one. The last barcode stands for all that are unknown.
        self.numbers = sparse.csr_array(
            (np.arange(len(obs)) + 1, (codes, self.lanes)), shape=(len(barcodes) + 1, len(self.marks))
        )
        self._own_parts = dict(zip(self.names, zip(bare, marks, strict=True), strict=True))

    def split(self, name: str) -> tuple[str, str]:
        if name in self._own_parts:
            return self._own_parts[name]
        if self._has_marks:
            return _split(name)
        return name if name in self.barcodes else name.removesuffix("-1"), "*"

    def count(self, names: Iterable[str]) -> int:
        """How many distinct names have the barcode of a cell."""
        return sum(self.split(name)[0] in self.barcodes for name in set(names))


class GuideRows(NamedTuple):
    """What the rows of a guide file say about their cells."""

    path: Path
    barcodes: Array
    umis: Floats
    #: Further columns, one of which may be the lane.
    columns: pd.DataFrame
    #: The lane that the file was given for, if each has a file.
    lane: str = ""


class _Groups(NamedTuple):
    """The rows that have the same mark, and the same value in a column of lanes."""

    of_row: Indices
    marks: list[str]
    lanes: list[str]


def _group(marks: Array, lanes: Array) -> _Groups:
    of_row, keys = pd.MultiIndex.from_arrays([marks, lanes]).factorize()
    return _Groups(of_row, marks=[mark for mark, _ in keys], lanes=[lane for _, lane in keys])


def _named_lane(cells: Cells, mark: str, lane: str) -> int:
    """The genes' lane that a group's lane or else its mark spells, or -1."""
    spelled = [_words(own) for own in cells.marks]
    by_lane = [number for number, words in enumerate(spelled) if lane and lane in words]
    if len(by_lane) == 1:
        return by_lane[0]
    return spelled.index(_words(mark)) if _words(mark) in spelled else -1


def _assign(cells: Cells, codes: Indices, umis: Floats, groups: _Groups) -> Indices | None:
    """Each row's cell or -1, with each group in one lane. None if the groups mix lanes.

    A group's lane is the one whose barcodes hold most of its UMIs. Names decide where two lanes come close.
    """
    shape = (len(groups.marks), cells.numbers.shape[0])
    by_barcode = sparse.csr_array((umis, (groups.of_row, codes)), shape=shape)
    is_cell = (cells.numbers > 0).astype(float)
    held = (by_barcode @ is_cell).toarray()
    named = np.array([_named_lane(cells, *names) for names in zip(groups.marks, groups.lanes, strict=True)])
    numbers = np.arange(len(named))
    is_named = (named >= 0) & (2 * held[numbers, named] >= held.max(axis=1))
    lanes = np.where(is_named, named, held.argmax(axis=1))
    own = held[numbers, lanes]
    shares = own / np.maximum(by_barcode.sum(axis=1), 1)
    # A lane of which few cells were kept has a small share too, but it has its name and no rival.
    is_unrivalled = is_named & (own >= _BEYOND_CHANCE * held.max(axis=0)[lanes])
    is_by_chance = (shares <= _BEYOND_CHANCE * shares.max()) & ~is_unrivalled

    rows = np.full(len(codes), -1)
    is_taken = np.zeros(len(cells.names), bool)
    is_placed = np.zeros(len(named), bool)
    for group in np.lexsort((-shares, ~is_named)):
        members = np.flatnonzero(groups.of_row == group)
        found = cells.numbers[:, [lanes[group]]].toarray()[codes[members], 0] - 1
        is_found = found >= 0
        is_second_claim = 2 * umis[members][is_found & is_taken[found]].sum() > own[group]
        if not is_by_chance[group] and (is_named[group] or not is_second_claim):
            rows[members] = found
            is_taken[found[is_found]] = True
            is_placed[group] = True

    is_lost = rows < 0
    lost = sparse.csr_array((umis[is_lost], (groups.of_row[is_lost], codes[is_lost])), shape=shape)
    in_another_lane = (lost @ is_cell).toarray().max(axis=1)
    runners_up = np.where(np.arange(held.shape[1]) == lanes[:, None], 0, held).max(axis=1)
    misplaced = np.where(is_named, in_another_lane, runners_up)
    return None if misplaced[is_placed].sum() > _BEYOND_CHANCE * own[is_placed].sum() else rows


def _possible_lanes(rows: GuideRows, n_lanes: int) -> Iterable[Array]:
    """Each row's lane by each reading in turn: a column with a lane's header, none, and one with as many values."""
    for name, values in rows.columns.items():
        if is_lane_header(name) and values.nunique() <= _MOST_LANES:
            yield values.to_numpy(str)
    yield np.full(len(rows.barcodes), rows.lane, object)
    yield from (values.to_numpy(str) for _, values in rows.columns.items() if values.nunique() == n_lanes)


def _report(cells: Cells, rows: GuideRows, found: Indices, covered: Marks) -> None:
    """Say what found no partner, and stop if that is most of both sides."""
    is_lost = found < 0
    is_bare = covered.copy()
    is_bare[found[~is_lost]] = False
    strays = pd.unique(rows.barcodes[is_lost])
    lost_share = rows.umis[is_lost].sum() / max(rows.umis.sum(), 1)
    bare_share = is_bare.sum() / covered.sum()
    losses = []
    if len(strays):
        losses.append(
            f"{len(strays):,} barcodes of {rows.path}, such as {strays[0]!r}, are no cells of the genes. "
            f"They have {lost_share:.0%} of its counts."
        )
    if is_bare.any():
        losses.append(f"{is_bare.sum():,} cells, such as {cells.names[is_bare][0]!r}, are not in {rows.path}.")
    if min(lost_share, bare_share) > 0.5:
        raise ValueError(
            f"{' '.join(losses)} Give both the same barcodes or, if they are right, keep only the cells that both have."
        )
    if losses:
        log = logger.warning if max(lost_share, bare_share) > _NOTABLE_LOSS else logger.info
        log(" ".join(losses))


def match_cells(cells: Cells, rows: GuideRows) -> tuple[Indices, Marks]:
    """Each row's cell or -1, and the marks of all cells in the lanes that the file covers."""
    of_row, distinct = pd.factorize(rows.barcodes)
    bare, marks = np.array([cells.split(name) for name in distinct], object).reshape(-1, 2).T
    codes = cells.barcodes.get_indexer(bare)
    check_overlap(int((codes >= 0).sum()), cells.names, pd.Index(distinct))
    codes[codes < 0] = len(cells.barcodes)

    for lanes in _possible_lanes(rows, len(cells.marks)):
        found = _assign(cells, codes[of_row], rows.umis, _group(marks[of_row], lanes))
        if found is not None:
            break
    else:
        examples = cells.names[np.unique(cells.lanes, return_index=True)[1]]
        raise ValueError(
            f"The barcodes of {rows.path}, such as {distinct[0]!r}, belong to several lanes of the genes "
            f"({some(examples, 3)}) and do not say to which. Add a column `lane`, or give a guide file for each lane."
        )
    check_overlap(len(np.unique(found[found >= 0])), cells.names, pd.Index(distinct))
    covered = np.isin(cells.lanes, cells.lanes[found[found >= 0]])
    _report(cells, rows, found, covered)
    return found, covered
