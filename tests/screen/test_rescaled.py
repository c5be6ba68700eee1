"""What counts are: logged values give them back or are refused, and calls are none."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from screens.ordinary import build, single

import glmeiv_sc as gs
from glmeiv_sc._screen import _parts
from glmeiv_sc._screen._counts import Counts

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(RNG.lognormal(0, 0.5, (400, 1)) * RNG.lognormal(0, 1.5, 150))
TOTALS = COUNTS.sum(axis=1, keepdims=True)
RESCALED = {
    "logged": np.log1p(COUNTS),
    "scanpy": np.log1p(1e4 * COUNTS / TOTALS),
    "log2 of CPM": np.log2(1 + 1e6 * COUNTS / TOTALS),
    "log10 by size factors": np.log10(1 + COUNTS / RNG.lognormal(0, 0.4, (400, 1))),
    "only scaled": 1e4 * COUNTS / TOTALS,
}


def counts_of(adata):
    counts = Counts(adata, None, name="gene", option="layer")
    counts.recover()
    counts.require()
    return counts.columns().toarray()


@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_matrix, np.asarray])
@pytest.mark.parametrize("name", RESCALED)
def test_counts_come_back_from_any_container(name, container, tmp_path, monkeypatch):
    monkeypatch.setattr(_parts, "PIECE", 9000)
    values = RESCALED[name].astype("f4")
    adata = ad.AnnData(container(values.copy()))
    adata.write_h5ad(tmp_path / "genes.h5ad")
    for own in (adata, ad.read_h5ad(tmp_path / "genes.h5ad", backed="r")):
        np.testing.assert_array_equal(counts_of(own), COUNTS)
    np.testing.assert_array_equal(adata.to_df(), values)


def test_a_cell_without_a_count_of_one():
    counts = np.random.default_rng(0).poisson(30, (50, 60))
    np.testing.assert_array_equal(counts_of(ad.AnnData(np.log1p(counts / 7.3, dtype="f4"))), counts)


def test_a_cell_of_few_genes_needs_its_total():
    counts = COUNTS.copy()
    counts[-1] = np.r_[2, 4, np.zeros(148)]
    adata = ad.AnnData(np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True), dtype="f4"))
    with pytest.raises(ValueError, match="does not hold raw counts"):
        counts_of(adata)
    adata.obs["umis"] = counts.sum(axis=1)
    np.testing.assert_array_equal(counts_of(adata), counts)


@pytest.mark.parametrize(
    "values",
    [
        RESCALED["scanpy"][:, np.argsort(COUNTS.sum(axis=0))[:20]],
        np.log1p(COUNTS + 0.5 * (RNG.random(COUNTS.shape) < 0.1)),
        np.vstack([RESCALED["scanpy"], np.sqrt(COUNTS[:1])]),
    ],
    ids=["a few rare genes", "halves", "one cell of another kind"],
)
def test_logged_values_that_leave_the_counts_open_are_refused(values):
    with pytest.raises(ValueError, match="does not hold raw counts"):
        counts_of(ad.AnnData(values.astype("f4")))


@pytest.fixture
def screen():
    rng = np.random.default_rng(0)
    return build(rng, single(rng, 600), n_genes=60)


def fitted(screen, tool=gs.tl.glmeiv, **options):
    tool(screen, [("G0", "T0")], **options)
    return gs.get.effects(screen, key=tool.__name__)


def test_a_fit_of_logged_values_is_that_of_the_counts(screen):
    expected = fitted(screen.copy())
    screen["rna"].X = screen["rna"].X.log1p()
    pd.testing.assert_frame_equal(fitted(screen), expected)


def test_calls_with_a_few_twos_are_calls(screen):
    calls = (screen["grna"].X > 5).astype("f4")
    screen["grna"].X = calls.copy()
    expected = fitted(screen, gs.tl.assigned_regression)
    screen["grna"].X.data[::50] = 2
    screen["grna"].X.data[1] = 3
    with pytest.raises(ValueError, match="looks like calls"):
        fitted(screen)
    pd.testing.assert_frame_equal(fitted(screen, gs.tl.assigned_regression, calls="X"), expected)
