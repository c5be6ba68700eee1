"""A matrix made of parts gives what the same values in one array do."""

from unittest import mock

import anndata as ad
import h5py
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse

from glmeiv_sc._screen import _parts
from glmeiv_sc._screen._counts import Counts
from glmeiv_sc._screen._joined import Joined
from glmeiv_sc._screen._places import as_matrix

LAYOUTS = {"csr": sparse.csr_matrix, "csc": sparse.csc_matrix, "dense": np.asarray}


def file_in_memory(seed):
    return h5py.File(f"file{seed}", "w", driver="core", backing_store=False)


def on_disk(file, values, layout):
    name = str(len(file))
    ad.io.write_elem(file, name, LAYOUTS[layout](values))
    return as_matrix(file[name])


def counts_of(matrix):
    return Counts(ad.AnnData(matrix), None, name="gene", option="layer")


@settings(max_examples=12)
@given(
    seed=st.integers(0, 2**32),
    layouts=st.lists(st.sampled_from(list(LAYOUTS)), min_size=1, max_size=3),
    in_order=st.booleans(),
    piece=st.sampled_from([25, 10_000]),
    gap=st.sampled_from([0, 10_000]),
)
@example(seed=0, layouts=["csr", "dense"], in_order=False, piece=25, gap=0)
def test_any_parts_read_as_one_array(seed, layouts, in_order, piece, gap):
    rng = np.random.default_rng(seed)
    with file_in_memory(seed) as file, mock.patch.multiple(_parts, PIECE=piece, _GAP=gap):
        parts, arrays = [], []
        for layout in layouts:
            values = rng.poisson(0.8, (rng.integers(4, 12), 9)).astype(rng.choice(["i4", "f4"]))
            columns = np.arange(7) if in_order else rng.permutation(9)[:7]
            parts.append(Joined.of(on_disk(file, values, layout)).select(columns=columns))
            arrays.append(values[:, columns])
        whole = np.vstack(arrays).astype("f4")
        rows = np.flatnonzero(np.arange(len(whole)) % 3) if in_order else rng.integers(len(whole), size=15)
        expected = whole[rows]
        matrix = ad.AnnData(Joined.stack(parts))[:, :].copy().X.select(rows)
        assert isinstance(matrix, Joined)
        counts = counts_of(matrix)
        same = np.testing.assert_array_equal

        same(matrix[:].toarray(), expected)
        same(counts.totals.row_sums, expected.sum(axis=1))
        same(counts.totals.column_detected, (expected > 0).sum(axis=0))
        assert counts.totals.checksum == counts_of(sparse.csr_matrix(expected)).totals.checksum
        same(counts.weigh(np.arange(7.0)), expected @ np.arange(7.0))
        weights = rng.integers(3, size=len(rows)).astype(float)
        same(counts.moments(weights), [(weights > 0) @ expected, weights @ (expected * (expected - 1))])
        sets = rng.integers(2, size=(3, len(rows)))
        same(counts.sums(sparse.csr_matrix(sets)), sets @ expected)
        same(counts.block(np.array([1, 0, 1]), np.array([2, 5])).toarray(), expected[[1, 0, 1]][:, [2, 5]])
        pattern = rng.random(expected.shape) < 0.3
        same(counts.at(sparse.csr_matrix(pattern)), expected[pattern])
        blocks = [np.array([0, 1]), np.array([3]), np.array([4, 6])]
        for wanted, block in zip(blocks, counts.column_blocks(blocks), strict=True):
            assert block.has_canonical_format
            same(block.toarray(), expected[:, wanted])


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_pass_reads_each_value_once_and_few_at_a_time(layout, monkeypatch):
    rng = np.random.default_rng(0)
    values = rng.poisson(1, (300, 40)).astype("f4")
    monkeypatch.setattr(_parts, "PIECE", 500)
    with file_in_memory(0) as file:
        source = on_disk(file, values, layout)
        read, sizes = type(source).__getitem__, []
        monkeypatch.setattr(type(source), "__getitem__", lambda *own: sizes.append((got := read(*own)).nnz) or got)
        counts = counts_of(Joined.of(source).select(rng.permutation(300), rng.permutation(40)))
        assert counts.totals.row_sums.sum() == values.sum()
    assert max(sizes) <= 500
    assert sum(sizes) == np.count_nonzero(values)


def test_rows_beyond_two_billion_values():
    """HDF5 gives no room to the chunks that were never written."""
    skipped, n_columns = 2**31 + 5, 2**20
    ends = np.r_[np.arange(0, skipped, n_columns), skipped, skipped + 2, skipped + 3]
    with file_in_memory(0) as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0"})
        group.attrs["shape"] = (len(ends) - 1, n_columns)
        group["indptr"] = ends
        group.create_dataset("indices", (ends[-1],), "i8", chunks=(1024,))[skipped:] = [3, 8, 8]
        group.create_dataset("data", (ends[-1],), "f4", chunks=(1024,))[skipped:] = [1, 2, 7]
        last_rows = Joined.of(as_matrix(group)).select([-1, -2], [8, 3])
        np.testing.assert_array_equal(last_rows[:].toarray(), [[7, 0], [2, 1]])
        np.testing.assert_array_equal(counts_of(last_rows).totals.column_sums, [9, 1])
