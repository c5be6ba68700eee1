"""Why a fit has, or lacks, an estimate."""

from enum import IntEnum

from .._types import Array, Marks


class Status(IntEnum):
    """Checkpoints store these numbers, so new members go last."""

    OK = 0
    ANCHORED = 1
    BOUNDARY = 2
    UNIDENTIFIED = 3
    EMPTY_GUIDE = 4
    SILENT_GENE = 5
    NO_PERTURBED_CELLS = 6
    NO_CONTROLS = 7
    NOT_CONVERGED = 8
    FAILED = 9
    UNKNOWN_GENE = 10
    UNKNOWN_TARGET = 11
    TOO_FEW_CELLS = 12
    UNINFORMATIVE = 13
    SHARED_VECTOR = 14
    NEVER_ALONE = 15
    TOO_FEW_REPLICATES = 16
    TOO_FEW_GENES = 17

    @property
    def label(self) -> str:
        return self.name.lower()


def has_estimate(status: Array) -> Marks:
    """Whether each status is `ok`, `anchored`, `boundary` or `shared_vector`."""
    return (status <= Status.BOUNDARY.value) | (status == Status.SHARED_VECTOR.value)
