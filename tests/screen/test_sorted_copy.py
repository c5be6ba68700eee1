"""Counts on disk are sorted by gene once, and the copy gives what the file would."""

import logging
import re
import shutil
import tempfile
from unittest import mock

import h5py
import numpy as np
import pytest
from helpers import assert_same_effects, effects
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import glmeiv_sc as gs
from glmeiv_sc._screen import _by_gene, _counts, _gene_chunks, _parts, _sorting
from glmeiv_sc._screen._by_gene import ByGene, Tile, write_by_gene
from glmeiv_sc.cli import main


@settings(max_examples=25)
@given(st.integers(0, 1000), st.sampled_from([1, 70_000, 0.5, -1]), st.integers(1, 40), st.integers(0, 30))
def test_any_selection_of_a_copy_is_that_of_the_matrix(seed, odd_value, rows_per_tile, gap):
    rng = np.random.default_rng(seed)
    dense = rng.poisson(rng.lognormal(-1, 2, 25), (60, 25)).astype(np.float32)
    dense[rng.integers(60), rng.integers(25)] = odd_value
    kept_rows = np.flatnonzero(rng.random(60) < 0.8)
    kept_columns = rng.permutation(25)[:20]
    kept = sparse.csr_matrix(dense[np.ix_(kept_rows, kept_columns)])
    # A stored zero is no count.
    dense[kept_rows[0], kept_columns[kept[0].indices]] = 0
    kept.data[: kept.indptr[1]] = 0

    with mock.patch.multiple(_by_gene, _GAP=gap, _SIFTED=50, _SORTED_AT_A_TIME=30):
        file = tempfile.TemporaryFile()  # noqa: SIM115
        tiles = (Tile.of(kept[start : start + rows_per_tile]) for start in range(0, len(kept_rows), rows_per_tile))
        write_by_gene(file, tiles, kept_rows, kept_columns)
        copy = ByGene(file)
        columns = rng.choice(kept_columns, 9)
        for rows in (kept_rows, kept_rows[rng.random(len(kept_rows)) < 0.5], np.sort(rng.choice(kept_rows, 20))):
            found = copy.read(rows, columns, np.float32)
            np.testing.assert_array_equal(found.toarray(), dense[np.ix_(rows, columns)])
            assert found.has_canonical_format
            assert found.data.all()


@pytest.fixture(scope="module")
def simulated():
    return gs.datasets.simulate_screen(n_cells=1500, n_genes=200, n_targets=4, n_controls=6, moi="low")


@pytest.fixture(scope="module")
def expected(simulated):
    return effects(simulated.copy(), "all")


@pytest.fixture
def path(simulated, tmp_path):
    gs.io.write(simulated, tmp_path / "screen.h5mu")
    return tmp_path / "screen.h5mu"


@pytest.fixture
def sortings(monkeypatch):
    """Counts how often a copy is written, with every screen taken as a large one."""
    monkeypatch.setattr(_gene_chunks, "GENE_BLOCK", 40_000)
    monkeypatch.setattr(_parts, "PIECE", 50_000)
    monkeypatch.setattr(_sorting, "write_by_gene", written := mock.Mock(wraps=write_by_gene))
    return written


def test_the_tools_after_a_fit_use_its_temporary_copy(path, expected, sortings):
    mdata = gs.io.read(path, backed=True)
    assert_same_effects(effects(mdata, "all"), expected)
    gs.tl.target_test(mdata, key="fit")
    gs.tl.calibration_check(mdata, key="fit")
    effects(mdata[::2].copy(), "all")
    assert sortings.call_count == 1
    assert list(path.parent.iterdir()) == [path]


def test_a_named_folder_serves_later_runs_and_its_room_is_told_first(path, expected, sortings, caplog, monkeypatch):
    scratch = path.with_name("scratch")
    monkeypatch.setattr(_sorting, "_size", lambda n_bytes: f"{n_bytes:.0f} bytes")
    with caplog.at_level(logging.INFO, "glmeiv_sc"):
        mdata = gs.io.read(path, backed=True, scratch=scratch)
        assert_same_effects(effects(mdata, "all"), expected)
    (copy,) = scratch.glob("screen.*.by-gene")
    told = int(re.search(rf"about (\d+) bytes in {re.escape(str(scratch))}", caplog.text)[1])
    assert told == pytest.approx(copy.stat().st_size, rel=0.1)

    gs.io.write(mdata, saved := path.with_name("fitted.h5mu"), counts=False)
    gs.tl.calibration_check(gs.io.read(saved, scratch=scratch), key="fit")
    monkeypatch.setenv(_sorting.VARIABLE, str(scratch))
    assert_same_effects(effects(gs.io.read(path, backed=True), "all"), expected)
    assert sortings.call_count == 1


def test_a_copy_that_is_cut_short_or_of_other_counts_is_not_used(simulated, path, expected, sortings, monkeypatch):
    monkeypatch.setenv(_sorting.VARIABLE, str(path.with_name("scratch")))
    effects(gs.io.read(path, backed=True), "all")
    (copy,) = path.with_name("scratch").glob("*.by-gene")
    copy.write_bytes(copy.read_bytes()[:-1000])
    assert_same_effects(effects(gs.io.read(path, backed=True), "all"), expected)

    # The sampled fingerprint is blind to this change.
    monkeypatch.setattr(_sorting, "fingerprint", lambda _: "")
    effects(gs.io.read(path, backed=True), "all")
    changed = simulated.copy()
    changed["rna"].X.data[0] += 500
    gs.io.write(changed, path)
    assert_same_effects(effects(gs.io.read(path, backed=True), "all"), effects(changed, "all"))
    assert sortings.call_count == 4


def test_too_little_room_is_refused_before_any_sorting(path, sortings, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: mock.Mock(free=1000))
    with pytest.raises(OSError, match=r"needs about \d+ MB in .*, which has 0 MB free.*`scratch=`"):
        effects(gs.io.read(path, backed=True), "all")
    assert not sortings.called


def test_a_resumed_run_finds_the_copy_in_its_checkpoint(path, expected, sortings):
    folder = path.with_name("progress")
    effects(gs.io.read(path, backed=True), "all", checkpoint=folder)
    for chunk in sorted(folder.glob("pairs-*"))[1:]:
        chunk.unlink()
    assert_same_effects(effects(gs.io.read(path, backed=True), "all", checkpoint=folder), expected)
    assert sortings.call_count == 1

    with pytest.raises(ValueError, match="not a checkpoint"):
        effects(gs.io.read(path, backed=True), "all", checkpoint=path.parent)
    assert sortings.call_count == 1


def test_the_shards_of_a_run_share_one_copy(simulated, path, sortings, monkeypatch):
    monkeypatch.chdir(path.parent)
    # One shard's genes alone would be read in one go.
    monkeypatch.setattr(_gene_chunks, "GENE_BLOCK", int(0.8 * simulated["rna"].X.nnz))
    for number in "12":
        assert main(["fit", path.name, "--pairs", "all", "--shard", f"{number}/2", "-q", "-o", f"{number}.h5"]) == 0
    assert sortings.call_count == 1
    assert main(["merge", "1.h5", "2.h5", "--screen", path.name, "-q", "-o", "merged.h5mu"]) == 0
    assert_same_effects(gs.get.effects(gs.io.read("merged.h5mu")), effects(simulated.copy(), "all", covariates=None))


def test_a_saved_result_is_read_without_a_pass_over_unchanged_counts(path, monkeypatch):
    mdata = gs.io.read(path, backed=True)
    effects(mdata, "all")
    gs.io.write(mdata, saved := path.with_name("fitted.h5mu"), counts=False)
    del mdata
    monkeypatch.setattr(_counts, "scan_totals", scans := mock.Mock(wraps=_counts.scan_totals))

    def scanned_genes():
        scans.reset_mock()
        gs.get.effects(gs.io.read(saved), key="fit")
        return any(call.args[1] == (1500, 200) for call in scans.call_args_list)

    assert not scanned_genes()
    shutil.copy(path, copied := path.with_name("copy.h5mu"))
    with h5py.File(copied, "r+") as file:
        file.attrs["note"] = "edited"
    copied.replace(path)
    assert scanned_genes()
