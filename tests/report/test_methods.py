"""The methods paragraph says what a fit did, and nothing that it did not."""

from pathlib import Path

import numpy as np
import pytest

import glmeiv_sc as gs
from glmeiv_sc.cli import main

DATA = Path(__file__).parents[1] / "data"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

#: A tool, its options, what the paragraph must say, and what it must not.
FITS = {
    "default": (
        "glmeiv",
        {},
        ["pooled model", "only non-targeting", "batch and log depth", "saddlepoint", "each of 6 non-targeting"],
        ["one-sided", "Wald", "Quality control", "regression on calls"],
    ),
    "exact": (
        "glmeiv",
        {"exact": True, "control": "complement", "alternative": "less", "alpha": 0.1},
        ["jointly", "all other cells", "total UMIs", "Wald", "one-sided, for a decrease", "90% level"],
        ["pooled", "saddlepoint", "beyond Barry", "As a check"],
    ),
    "fixed size": ("glmeiv", {"nb_size": 5, "calibrate": False}, ["size fixed at 5"], ["check"]),
    "gaussian": ("glmeiv", {"family": "gaussian"}, ["a Gaussian", "Wald"], ["offset", "saddlepoint", "of depth"]),
    "groups": ("glmeiv", {"groupby": "batch"}, ["2 groups of batch", "Cochran"], ["replicates"]),
    "replicates": ("glmeiv", {"replicate": "batch"}, ["mean over the levels of batch"], ["saddlepoint", "Cochran"]),
    "responders": ("glmeiv", {"responders": True}, ["responding cells", "analysis of responders"], ["Cochran"]),
    "threshold": (
        "thresholded_regression",
        {"threshold": 7, "size_factor": "total"},
        ["at least 7.", "regression on calls", "Wald"],
        ["pooled", "jointly", "log depth"],
    ),
    "bayes": ("thresholded_regression", {"threshold": "bayes_dataset"}, ["the median target's"], ["jointly"]),
}


@pytest.mark.parametrize("name", FITS)
def test_each_fit_is_described_as_it_was_made(low, name):
    tool, options, said, unsaid = FITS[name]
    getattr(gs.tl, tool)(low, low.uns["pairs"][:4], **options)
    text = gs.report.methods(low)
    assert [words for words in [*said, f"glmeiv-sc {gs.__version__},", "kxae010"] if words not in text] == []
    assert [words for words in [*unsaid, "`", "\n", "None", "nan"] if words in text] == []
    assert f"across {gs.get.effects(low, tool)['p_value'].notna().sum()} tests" in text


def test_earlier_steps_are_described_as_they_were_at_the_fit(low, tmp_path):
    gs.pp.qc(low, depth_quantiles=(0.05, 1.0))
    n_cells = low.n_obs
    gs.pp.assign_grnas(low, method="fraction", fraction=0.3, min_umis=3, key_added="mine")
    gs.tl.assigned_regression(low, low.uns["pairs"][:4], calls="mine")
    gs.pp.assign_grnas(low, method="max", key_added="mine")
    gs.pp.qc(low)
    gs.io.write(low, tmp_path / "screen.h5mu")
    text = gs.report.methods(gs.io.read(tmp_path / "screen.h5mu"))
    assert f"removed {4000 - n_cells} cells outside the 5% to 100% quantiles of gene UMIs" in text
    assert "at least 30% of a cell's guide UMIs, and on no fewer than 3 UMIs" in text
    assert f"Of {n_cells:,} cells, the analysis left out" in text


def test_labels_and_silent_genes(low):
    gs.pp.assign_grnas(low)
    rna = low["rna"].copy()
    rna.X = rna.X.multiply(np.arange(rna.n_vars) < rna.n_vars - 1).tocsr()
    rna.obs["label"] = low["grna"].obs["assigned_target"].astype(str).replace({"none": None, "multiple": None})
    mdata = gs.io.from_labels(rna, "label")
    gs.pp.qc(mdata)
    gs.tl.glmeiv(mdata, "all")
    text = gs.report.methods(mdata)
    assert "removed 1 gene detected in fewer than 3 cells" in text
    assert f"left out {rna.obs['label'].isna().sum():,} without a label" in text
    assert "label was taken as certain" in text
    assert "pooled" not in text


def test_merged_shards_are_described_like_one_run(low, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gs.io.write(low, "screen.h5mu")
    for index in (1, 2):
        assert main(["fit", "screen.h5mu", "--pairs", "all", "--shard", f"{index}/2", "-o", f"{index}.h5"]) == 0
    assert main(["merge", "1.h5", "2.h5", "--screen", "screen.h5mu", "-o", "merged.h5mu"]) == 0
    gs.tl.glmeiv(low, "all")
    assert gs.report.methods(gs.io.read("merged.h5mu")) == gs.report.methods(low)


@pytest.mark.parametrize(
    ("schema", "version"), [(1, "(version not recorded)"), (2, "0.2"), (3, "0.2"), (4, "0.3"), (5, "0.3")]
)
def test_an_earlier_result_claims_nothing_of_today(schema, version):
    text = gs.report.methods(gs.io.read(DATA / f"schema_{schema}" / "screen.h5mu"))
    assert f"glmeiv-sc {version}," in text
    assert [words for words in (gs.__version__, "saddlepoint", "two-step", "check", "left out") if words in text] == []
    assert ("Quality control removed 8 cells" in text, "pooled" in text) == (schema == 1, schema > 1)
