"""Which pairs need a job. Most of a faint gene's have no UMI in the target's cells, and expect next to none."""

from typing import Any, NamedTuple

import numpy as np

from ..._jit import kernel, leaf
from ..._runtime._lanes import (
    WIDTH,
    rows,
)
from ..._statistics._saddlepoint import Pool
from ..._types import Array, Floats, Indices, Marks
from ._control_sums import Summed
from ._tables import Lists

#: In place of the number of a pair.
NO_PAIR = -1
_DETECTED = Pool._fields.index("detected")


class Outlook(NamedTuple):
    """What can be said of the targets' pairs before any sum is taken."""

    #: For each target, whether it is fitted at all.
    is_fitted: Marks
    #: For each row of the gene matrix, the targets that its cell may carry.
    targets_of_rows: Lists
    #: Targets × batches: a generous count of the carriers that one control cell stands for.
    carriers_per_control: Floats


class JobRoom(NamedTuple):
    """Each field is targets × lanes."""

    pairs: Indices
    umis: Floats
    expected: Floats


@leaf
def _look_at_faint_block(blocks: Summed, block: int, outlook: Outlook, room: JobRoom) -> None:
    """Fill in the candidates' UMIs, and how many carriers would have one if they were like the controls."""
    n_targets, n_batches = outlook.carriers_per_control.shape
    for target in range(n_targets):
        rows(room.umis)[target] = 0.0
        rows(room.expected)[target] = 0.0

    listing = blocks.genes.listing
    starts, targets = outlook.targets_of_rows
    for slot in range(listing.starts[block], listing.starts[block + 1]):
        row = listing.rows[slot]
        for entry in range(starts[row], starts[row + 1]):
            rows(room.umis)[targets[entry]] += rows(listing.counts)[slot]

    for batch in range(n_batches):
        detected = rows(blocks.controls.by_batch, block, _DETECTED)[batch]
        for target in range(n_targets if np.any(detected > 0.0) else 0):
            rows(room.expected)[target] += outlook.carriers_per_control[target, batch] * detected


@kernel
def list_jobs(
    blocks: Summed,
    columns: Indices,
    are_faint: bool,
    asked: Lists,
    outlook: Outlook,
    next_to_none: float,
    room: JobRoom,
    is_uninformative: Marks,
) -> tuple[Indices, Indices]:
    """The jobs, and as jobs × lanes the number of each pair that they answer. `asked` lists each gene's targets.

    A faint gene's pair needs no answer if its candidates have no UMI, and nor have its controls. It is marked as
    uninformative, and needs none either, if fewer than `next_to_none` of its carriers could expect a UMI.
    """
    n_blocks = len(columns) // WIDTH
    n_targets = len(outlook.is_fitted)
    jobs = np.empty((n_blocks * n_targets, 2), np.int64)
    pairs = np.empty((n_blocks * n_targets, WIDTH), np.int64)
    n_jobs = 0
    for block in range(n_blocks):
        if are_faint:
            _look_at_faint_block(blocks, block, outlook, room)
        room.pairs.fill(NO_PAIR)
        for lane in range(WIDTH):
            gene = columns[block * WIDTH + lane]
            # The last gene is repeated to fill its block.
            if lane and gene == columns[block * WIDTH + lane - 1]:
                break
            for pair in range(np.uint64(asked.starts[gene]), np.uint64(asked.starts[gene + 1])):
                target: Any = np.uint64(asked.items[pair])
                if not outlook.is_fitted[target]:
                    continue
                expected = room.expected[target, lane]
                if not are_faint or room.umis[target, lane] != 0.0 or expected > next_to_none:
                    room.pairs[target, lane] = pair
                else:
                    is_uninformative[pair] = expected > 0.0

        for target in range(n_targets):
            last_pair = NO_PAIR
            for lane in range(WIDTH):
                pairs[n_jobs, lane] = room.pairs[target, lane]
                last_pair = max(last_pair, room.pairs[target, lane])
            jobs[n_jobs, 0] = block
            jobs[n_jobs, 1] = target
            n_jobs += last_pair != NO_PAIR
    return jobs[:n_jobs], pairs[:n_jobs]


@kernel
def put_lanes(values: Floats, pairs: Indices, out: Array) -> None:
    """Give the pairs their values, both being jobs × lanes. NumPy would convert all, and then place them slowly."""
    for job in range(len(pairs)):
        for lane in range(WIDTH):
            if pairs[job, lane] != NO_PAIR:
                out[np.uint64(pairs[job, lane])] = values[job, lane]
