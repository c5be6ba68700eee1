"""Readers and exports."""

from ._cellranger import read_10x
from ._exports import write_calls, write_effects, write_table
from ._features import split_features
from ._labelled import from_labels
from ._links import write_links
from ._objects import write
from ._parse import read_parse
from ._read import read

__all__ = [
    "from_labels",
    "read",
    "read_10x",
    "read_parse",
    "split_features",
    "write",
    "write_calls",
    "write_effects",
    "write_links",
    "write_table",
]
