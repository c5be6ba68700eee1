"""The objects that users bring give the clean object's numbers, or an error that says what to do."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import COVARIATES, assert_same_effects, effects, rebuild
from mudata import MuData
from scipy import sparse

import glmeiv_sc as gs


def _untidy(matrix):
    """Explicit zeros, repeated entries and unsorted indices."""
    dense = matrix.toarray()[:, ::-1]
    values = np.hstack([dense // 2, dense - dense // 2])
    indices = np.tile(np.arange(dense.shape[1])[::-1], 2 * len(dense))
    return sparse.csr_matrix((values.ravel(), indices, np.arange(len(dense) + 1) * values.shape[1]), dense.shape)


CONTAINERS = {
    "csc": sparse.csc_matrix,
    "csr_array": sparse.csr_array,
    "csc_array of int64": lambda x: sparse.csc_array(x).astype(np.int64),
    "uint16": lambda x: x.astype(np.uint16),
    "dense": lambda x: x.toarray(),
    "dense int32": lambda x: np.asfortranarray(x.toarray().astype(np.int32)),
    "untidy": _untidy,
}


def _both(mdata, **options):
    gs.pp.assign_grnas(mdata, covariates=["batch"], **options)
    return effects(mdata, **options), gs.get.assignments(mdata).sort_values(["barcode", "grna"], ignore_index=True)


def _assert_same(left, right, tolerance=1e-6):
    assert_same_effects(left[0], right[0], tolerance)
    pd.testing.assert_frame_equal(left[1], right[1], atol=10 * tolerance)


@pytest.fixture(scope="module")
def clean(session_low):
    return _both(session_low.copy())


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(low, clean, container):
    for adata in low.mod.values():
        adata.X = CONTAINERS[container](adata.X)
    before = [np.array(getattr(adata.X, "data", adata.X)) for adata in low.mod.values()]
    _assert_same(_both(low), clean)
    for adata, values in zip(low.mod.values(), before, strict=True):
        np.testing.assert_array_equal(getattr(adata.X, "data", adata.X), values)


def test_a_view_gets_the_results_and_its_parent_does_not(low):
    view = low[500:]
    _assert_same(_both(view), _both(low[500:].copy()))
    assert "fit" not in low.uns
    assert "assigned_guides" not in low["grna"].layers
    assert view.obsm["fit_posterior"].shape[0] == 3500


def test_cells_are_joined_by_name(low, caplog):
    order = np.random.default_rng(0).permutation(3900)
    mdata, shared = (rebuild(low, rna=low["rna"][100:].copy(), grna=low["grna"][order].copy()), low[100:3900].copy())
    _assert_same((effects(mdata), _mixture_calls(mdata)), (effects(shared), _mixture_calls(shared)))
    assert "3,800 cells in both modalities" in caplog.text
    posterior = gs.get.posterior(mdata, "gene_0", "target_0", key="fit")
    np.testing.assert_allclose(posterior[shared.obs_names], gs.get.posterior(shared, "gene_0", "target_0", key="fit"))


def _mixture_calls(mdata):
    gs.pp.assign_grnas(mdata, method="mixture")
    return gs.get.assignments(mdata).sort_values(["barcode", "grna"], ignore_index=True)


@pytest.mark.parametrize(("rna", "grna"), [("GEX", "CRISPR Guide Capture"), ("gene", "guide"), ("a", "b")])
def test_modalities_are_found_by_name_or_type(high, rna, grna):
    del high.obs["batch"]
    expected = effects(high, covariates=None)
    if rna == "a":
        high["rna"].var["feature_types"], high["grna"].var["feature_types"] = (
            "Gene Expression",
            "CRISPR Guide Capture",
        )
    assert_same_effects(
        effects(MuData({grna: high["grna"], rna: high["rna"]}), high.uns["pairs"], covariates=None), expected
    )


def test_missing_guides_mention_gex_only(high):
    high["rna"].var["feature_types"] = "Gene Expression"
    for data in (MuData({"rna": high["rna"]}), high["rna"]):
        with pytest.raises(ValueError, match="gex_only=False"):
            gs.pp.assign_grnas(data)


@pytest.mark.filterwarnings("ignore:.*not unique", "ignore:.*[Dd]uplicate", "ignore:Cannot join columns")
def test_repeated_names_fail_only_where_ambiguous(high):
    del high.obs["batch"]
    expected, rna, grna = effects(high, covariates=None), high["rna"].copy(), high["grna"].copy()
    rna.var_names = [*rna.var_names[:-2], "twin", "twin"]
    mdata = MuData({"rna": rna, "grna": grna})
    assert_same_effects(effects(mdata, high.uns["pairs"], covariates=None), expected)
    with pytest.raises(ValueError, match=r"'twin'.*var_names_make_unique"):
        gs.tl.glmeiv(mdata, [("twin", "target_0")])
    grna.obs_names = ["cell_1", *grna.obs_names[1:]]
    with pytest.raises(ValueError, match=r"'cell_1'.*obs_names_make_unique"):
        gs.tl.glmeiv(mdata, [("gene_0", "target_0")])


@pytest.mark.parametrize(("mod", "option"), [("rna", "layer"), ("grna", "grna_layer")])
@pytest.mark.parametrize(
    ("spoil", "cause"), [(np.log1p, "logged"), (np.negative, "negative"), (lambda x: x * np.nan, "NaN")]
)
def test_non_counts_name_the_layer_that_has_counts(high, mod, option, spoil, cause):
    expected = effects(high.copy())
    high[mod].layers["counts"] = high[mod].X.copy()
    high[mod].X.data = spoil(high[mod].X.data)
    with pytest.raises(ValueError, match=f"{cause}.*`{option}='counts'`"):
        effects(high)
    assert "fit" not in high.uns
    assert_same_effects(effects(high, **{option: "counts"}), expected)


def test_calls_are_not_counts(high):
    high["grna"].X = high["grna"].layers["truth"]
    for call in (effects, gs.pp.assign_grnas):
        with pytest.raises(ValueError, match="assigned_regression"):
            call(high)


def test_pseudocounts_and_empty_droplets_warn(low):
    counts = low["grna"].X.toarray()
    low["grna"].X = counts + 1
    with pytest.warns(UserWarning, match="pseudocount"):
        gs.pp.assign_grnas(low)
    counts[400:] = 0
    low["grna"].X = counts
    with pytest.warns(UserWarning, match="empty droplets"):
        gs.pp.assign_grnas(low)


@pytest.mark.parametrize("place", [0, -1])
@pytest.mark.parametrize(("n_reads", "status"), [(0, "empty_guide"), (2, "unidentified")])
@pytest.mark.parametrize("grna_model", ["pooled", "paper"])
def test_empty_guides_and_silent_genes_get_a_status(high, place, n_reads, status, grna_model):
    others = [("gene_2", "target_2"), ("gene_3", "target_3")]
    expected = effects(high, others, grna_model=grna_model)
    guide, gene = high["grna"].var_names[place], high["rna"].var_names[place]
    for adata, reads in ((high["rna"], 0), (high["grna"], n_reads)):
        counts = adata.X.toarray()
        counts[:, place] = np.arange(len(counts)) < reads
        adata.X = sparse.csr_matrix(counts)
    table = effects(high, [("gene_1", guide), (gene, "target_1"), *others], grna_model=grna_model)
    assert list(table["status"][:2]) == [status, "silent_gene"]
    assert table.loc[:1, ["estimate", "p_value", "adj_p_value", "nb_size"]].isna().all(axis=None)
    # The pooled model sees every guide, so the others' priors move a little.
    assert_same_effects(table[2:], expected, 1e-3 if grna_model == "pooled" else 1e-6)
    gs.pp.assign_grnas(high)
    fits = high["grna"].uns["assign_grnas"]["fits"]
    assert (fits["status"].iloc[place], fits["n_called"].iloc[place], (fits["status"] == "ok").sum()) == (status, 0, 11)


def test_cells_without_umis_are_counted_and_left_out(high, caplog):
    high["rna"].obs.loc[high.obs_names[:7], "library_size"] = 0
    high["grna"].obs.loc[high.obs_names[7:10], "library_size"] = 0
    with caplog.at_level("INFO"):
        table = effects(high)
    assert "7 cells with no gene UMIs" in caplog.text
    assert "3 cells with no guide UMIs" in caplog.text
    assert_same_effects(table, effects(high[10:].copy()))


def test_covariates_are_found_wherever_they_are(high):
    expected = effects(high)
    high["rna"].obs["mito"], high["grna"].obs["lane"] = high.obs["p_mito"], high.obs["batch"].astype(str)
    high["rna"].obsm["X_pca"] = np.c_[high.obs["p_mito"] * 1e4 + 5e6, high.obs["batch"].cat.codes]
    for covariates in (
        ["mito", "grna:lane"],
        "X_pca",
        ["rna:X_pca"],
        "~ C(lane) + np.log(np.exp(mito))",
        "batch + p_mito",
    ):
        assert_same_effects(effects(high, covariates=covariates), expected, 1e-3)
    assert list(high.uns["fit"]["params"]["design"]) == [
        "batch[T.batch_2]",
        "p_mito",
        "log(depth)",
        "log(other guide UMIs)",
    ]


def test_useless_covariates_are_dropped_by_name(high):
    expected = effects(high)
    high.obs["flat"], high.obs["twice"], high.obs["one_level"] = 0.1, 2 * high.obs["p_mito"] + 1, "a"
    with pytest.warns(UserWarning, match="'flat', 'twice', 'one_level'"):
        assert_same_effects(effects(high, covariates=[*COVARIATES, "flat", "twice", "one_level"]), expected)
    high.obs["batch"] = high.obs["batch"].cat.set_categories(["gone", "batch_1", "batch_2"])
    with pytest.warns(UserWarning, match="'gone' of 'batch'"):
        assert_same_effects(effects(high), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["bacth"]}, "'bacth'.*did you mean 'batch'"),
        ({"covariates": "~ bacth + p_mito"}, "'bacth'.*did you mean 'batch'"),
        ({"covariates": ["gappy"]}, "'gappy' is missing or infinite in 1 of"),
        ({"covariates": ["barcode"]}, "'barcode' has 4,000 levels"),
        ({"covariates": "~ np.log(p_mito - p_mito)"}, "not finite"),
        ({"covariates": "~ batch +* p_mito"}, "Cannot read the formula"),
        ({"library_size": "gappy"}, "'gappy' is missing"),
        ({"library_size": "total"}, "not an `obs` column"),
        ({"layer": "raw"}, "no layers"),
        ({"target_key": "targets"}, "did you mean 'target'"),
        ({"control_label": "nontargeting"}, "did you mean 'non-targeting'"),
        ({"grna_mod": "gdo"}, "the modalities are"),
        ({"control": "none"}, "must be one of"),
        ({"n_jobs": 0}, "number of threads"),
    ],
)
def test_unusable_options_fail_before_fitting(high, options, message, monkeypatch):
    from glmeiv_sc._runtime._runner import Runner

    monkeypatch.delattr(Runner, "map")
    high.obs["gappy"], high.obs["barcode"] = np.r_[np.nan, np.arange(3999)], high.obs_names
    with pytest.raises(ValueError, match=message):
        effects(high, **options)
    assert list(high.uns) == ["pairs"]


def test_one_anndata_of_both_types_names_the_mend(high):
    high["rna"].var["feature_types"], high["grna"].var["feature_types"] = ("Gene Expression", "CRISPR Guide Capture")
    both = ad.concat([high["rna"], high["grna"]], axis=1)
    with pytest.raises(ValueError, match="split_features"):
        gs.tl.glmeiv(both, high.uns["pairs"])


def test_unknown_names_are_listed_or_skipped(high):
    pairs = [
        ("gene_0", "target_0"),
        ("gene0", "target_0"),
        ("gene_0", "tagret_1"),
        ("2-Sep", "target_0"),
        ("gene_0", "target_0"),
    ]
    with pytest.raises(
        ValueError, match=r"'gene0' \(did you mean 'gene_0'.*spreadsheet.*'tagret_1' \(did you mean 'target_1'"
    ):
        effects(high, pairs)
    table = effects(high, pairs, on_missing="skip")
    assert list(table["status"]) == ["ok", "unknown_gene", "unknown_target", "unknown_gene"]
    assert list(effects(high, pairs[1:2], on_missing="skip")["status"]) == ["unknown_gene"]
    assert list(effects(high, pairs[2:3], on_missing="skip")["status"]) == ["unknown_target"]


def test_genes_may_be_given_by_id(high):
    high["rna"].var["gene_ids"] = [f"ENSG{k}" for k in range(12)]
    assert_same_effects(effects(high, [("ENSG2", "target_2")]), effects(high, [("gene_2", "target_2")]))


@pytest.mark.parametrize(
    "label", ["Non-Targeting", "non_targeting", "NT", "NTC", "negative_control", "non-targeting|1"]
)
def test_spellings_of_controls(high, label):
    high["grna"].var["target"] = ["NT5E", "CTRL", "NTRK1", "CONTROLLIN"] * 2 + [label] * 4
    assert set(gs.pp.negative_control_pairs(high)["target"]) == {f"nt_{k}" for k in range(1, 5)}
