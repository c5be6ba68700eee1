"""Readers and exports."""

from ._exports import write_calls, write_effects, write_table
from ._objects import read, write
from ._vendors import read_10x, read_parse, split_features

__all__ = ["read", "read_10x", "read_parse", "split_features", "write", "write_calls", "write_effects", "write_table"]
