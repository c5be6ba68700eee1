"""Screens as they are published, and the layouts and tables that labs really have."""

import anndata as ad
import h5py
import mudata
import numpy as np
import pandas as pd
import pytest
from cellranger import write_outs
from matplotlib import pyplot as plt
from scipy import io, sparse
from screens.ordinary import LIBRARY, NT, build, single

import glmeiv_sc as gs
from glmeiv_sc._screen import _parts
from glmeiv_sc._screen._containers import is_on_disk
from glmeiv_sc.cli import main

PAIRS = [(f"G{k}", f"T{k}") for k in range(10)]
GUIDES = [f"g{k}" for k in range(24)]


@pytest.fixture(scope="module")
def made():
    rng = np.random.default_rng(0)
    truth = single(rng, 4000)
    mdata = build(rng, truth, n_genes=120)
    mdata["rna"].obs["perturbation"] = pd.Categorical(np.array([*LIBRARY[:20], *["control"] * 4])[truth.argmax(1)])
    mdata["rna"].obs["guide"] = pd.Categorical(np.array(GUIDES)[truth.argmax(1)])
    return mdata


@pytest.fixture
def mdata(made):
    return made.copy()


def effects(mdata, **options):
    gs.tl.glmeiv(mdata, PAIRS, **options)
    return gs.get.effects(mdata)


def assert_knocked_down(mdata, **options):
    np.testing.assert_allclose(effects(mdata, **options)["fold_change"].median(), 0.3, rtol=0.06)


def controls(mdata):
    return gs.get.guides(mdata).query("is_control")["grna"].tolist()


@pytest.mark.parametrize("backed", [False, True])
def test_every_tool_works_on_labels(backed, mdata, tmp_path, caplog):
    mdata["rna"].obs["half"] = np.arange(4000) % 2 == 0
    mdata["rna"].write_h5ad(tmp_path / "screen.h5ad")
    screen = gs.io.read(tmp_path / "screen.h5ad", labels="perturbation", backed=backed)
    assert is_on_disk(screen["rna"].X) == backed
    with caplog.at_level("INFO", "glmeiv_sc"):
        table = effects(screen)
    assert "taken as certain" in caplog.text
    np.testing.assert_allclose(table["estimate"], effects(mdata)["estimate"], atol=0.01)
    assert gs.get.posterior(screen, "G0", "T0").sum() == (mdata["rna"].obs["perturbation"] == "T0").sum()
    gs.pl.gene_expression(screen)
    plt.close("all")
    gs.tl.calibration_check(screen)
    assert screen.uns["calibration_check"]["summary"]["coverage"] == pytest.approx(0.95, abs=0.03)
    gs.tl.responders(screen)
    gs.tl.glmeiv(screen, "all", groupby="half", responders=True)
    gs.io.write(screen, tmp_path / "fitted.h5mu")
    gs.report.write(gs.io.read(tmp_path / "fitted.h5mu"), tmp_path / "report.html")
    assert not {"available", "stale"} & set((tmp_path / "report.html").read_text("utf-8").replace(":", " ").split())
    needs_counts = (gs.pp.assign_grnas, gs.tl.background_diagnostic, gs.pl.grna_counts, gs.tl.assignment_metrics)
    for tool in (
        *needs_counts,
        lambda m: gs.tl.contamination(m, PAIRS),
        lambda m: gs.tl.thresholded_regression(m, PAIRS),
    ):
        with pytest.raises(ValueError, match="has only labels"):
            tool(screen)


@pytest.mark.parametrize(
    ("label", "parts"),
    [(f"A{joiner}B", "A B") for joiner in ("+", "_", "|", ";", " + ", ",")]
    + [(f"{own}", "A") for own in ("A+ctrl", "ctrl+A", "NegCtrl0_A", "A_NegCtrl0__A_NegCtrl0", "A|nan", "A_A")]
    + [(own, own) for own in ("A_1", "B_TSS", "A_+_7032.23-P1", "CD4+", "non-targeting_7")]
    + [("G1_G2", "G1 G2"), ("A_+_70.2|A_-_71.2", "A_+_70.2 A_-_71.2"), ("nan", ""), (None, ""), ("#N/A", "")],
)
def test_what_a_label_names(label, parts, mdata):
    label, parts = (own and own.replace("A", "AA").replace("B", "BB").replace("N/AA", "N/A") for own in (label, parts))
    mdata["rna"].obs["label"] = np.resize(np.array([label, "AA", "BB", "ctrl"], object), 4000)
    calls = gs.get.assignments(gs.io.from_labels(mdata["rna"], "label"))
    assert (
        calls.loc[calls["barcode"] == mdata.obs_names[0], "grna"].str.removesuffix(" (label)").tolist() == parts.split()
    )


def test_labels_that_are_guides_or_missing_and_controls_by_name(mdata):
    genes = mdata["rna"]
    genes.obs["guide"] = genes.obs["guide"].mask(np.arange(4000) % 3 > 0)
    targets = dict(zip(GUIDES, [*LIBRARY[:20], *["AAVS1"] * 4], strict=True))
    screen = gs.io.from_labels(genes, "guide", targets=targets, control_label="AAVS1")
    assert controls(screen) == GUIDES[20:]
    assert_knocked_down(screen)
    assert gs.get.effects(screen)["n_cells"][0] == genes.obs["guide"].isin(["g0", "g1", *GUIDES[20:]]).sum()


def test_the_command_line_takes_labels_and_no_genes_for_guides(mdata, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mdata["rna"].write_h5ad("screen.h5ad")
    for command in (["assign"], ["fit", "--pairs", "all"]):
        assert main([*command, "screen.h5ad", "-o", "out.csv"]) == 1
        assert "`--labels perturbation`" in capsys.readouterr().err
    labels = ["--labels", "perturbation"]
    for k in (1, 2):
        assert not main(["fit", "screen.h5ad", *labels, "--pairs", "all", "--shard", f"{k}/2", "-o", f"{k}.h5"])
    assert not main(["merge", "1.h5", "2.h5", "--screen", "screen.h5ad", *labels, "-o", "fitted.h5mu"])
    assert gs.get.effects(gs.io.read("fitted.h5mu"), gene="G0", target="T0")["fold_change"][0] < 0.35


@pytest.mark.parametrize("layout", ["long.csv", "long.parquet", "joined.csv", "wide.tsv", "turned.csv", "guides.h5ad"])
def test_guides_in_a_second_file(layout, mdata, tmp_path):
    mdata["rna"].obs_names += "-1"
    mdata["rna"].write_h5ad(tmp_path / "genes.h5ad")
    wide, path = mdata["grna"].to_df().astype(int), tmp_path / layout
    long = (
        wide.stack()
        .rename_axis(["Cell barcode", "guide_identity"])
        .reset_index(name="UMI_count")
        .query("UMI_count > 0")
    )
    if layout == "guides.h5ad":
        mdata["grna"].write_h5ad(path)
    else:
        joined = long.astype(str).groupby("Cell barcode").agg("|".join).reset_index()
        gs.io.write_table({"long": long, "joined": joined, "wide": wide, "turned": wide.T}[path.stem], path)
    screen = gs.io.read(tmp_path / "genes.h5ad", guides=path, targets=dict(zip(GUIDES, LIBRARY, strict=True)))
    np.testing.assert_array_equal(screen["grna"].to_df()[GUIDES], wide)
    assert_knocked_down(screen)


@pytest.mark.parametrize("has_umis", [True, False])
def test_a_table_of_only_the_called_guides(has_umis, mdata, tmp_path):
    gs.pp.assign_grnas(mdata)
    gs.io.write_table(gs.get.assignments(mdata).iloc[:, : 2 + has_umis], tmp_path / "calls.csv")
    mdata["rna"].write_h5ad(tmp_path / "genes.h5ad")
    targets = mdata["grna"].var["target"]
    assert_knocked_down(gs.io.read(tmp_path / "genes.h5ad", guides=tmp_path / "calls.csv", targets=targets))


def _by_cell(x, rng, low, high):
    return x * rng.uniform(low, high, (len(x), 1))


CORRECTED = {
    "subtracted": lambda x, rng: np.maximum(x - rng.uniform(0, 0.2, x.shape), 0),
    "a share of each count": lambda x, rng: x * rng.uniform(0.7, 1, x.shape),
    "a share of each cell": lambda x, rng: _by_cell(x, rng, 0.8, 1),
}
RESCALED = {
    "normalised": lambda x, _: 1e4 * x / x.sum(1, keepdims=True),
    "by size factors": lambda x, rng: _by_cell(x, rng, 0.5, 1.6),
    "logged": lambda x, _: np.log1p(x),
    "both, and cut": lambda x, _: np.log1p(1e4 * x / x.sum(1, keepdims=True)) * (np.arange(120) < 30),
    "corrected and logged": lambda x, rng: np.log1p(CORRECTED["subtracted"](x, rng)),
    "corrected and normalised": lambda x, rng: RESCALED["normalised"](CORRECTED["subtracted"](x, rng), rng),
    "scaled by gene": lambda x, _: x / x.std(0),
}


@pytest.mark.parametrize("name", [*CORRECTED, *RESCALED])
def test_corrected_counts_are_fitted_and_rescaled_ones_give_way_to_a_layer(name, mdata, caplog):
    raw = mdata["rna"].layers["raw"] = mdata["rna"].X.copy()
    mdata["rna"].X = sparse.csr_matrix(
        (CORRECTED | RESCALED)[name](raw.toarray(), np.random.default_rng(0)), dtype="f4"
    )
    if name in RESCALED:
        with pytest.raises(ValueError, match="does not hold raw counts"):
            effects(mdata)
        return
    assert_knocked_down(mdata)
    assert "fitted as they are" in caplog.text
    assert "stale" not in caplog.text


def test_the_users_table_beats_cell_rangers_placeholder(mdata, caplog):
    var = mdata["grna"].var
    var["target_gene_name"], var["target_gene_id"] = var.pop("target"), "non-TARGETING"
    gs.tl.glmeiv(mdata, [("G0", "g0")])
    assert "Every guide is a control" in caplog.text
    gs.pp.set_targets(mdata, dict(zip(GUIDES, LIBRARY, strict=True)))
    assert controls(mdata) == GUIDES[20:]


@pytest.mark.parametrize("word", ["ignore", "NONE", "#N/A", "#REF!"])
def test_what_is_no_target(word, mdata):
    names = [word] * 4 + LIBRARY[4:]
    mdata["grna"].var = pd.DataFrame({"target_gene_id": names, "target_gene_name": names}, GUIDES)
    assert gs.get.guides(mdata)["target"].isna().sum() == 4


@pytest.mark.parametrize(
    "label", ["NonTargetingControlGuideForHuman_0001", "lib1_non-targeting_3", "ONE_INTERGENIC_SITE_12", "OR10J3"]
)
def test_published_controls(label, mdata):
    kinds = ["targeting"] * 20 + ["Safe-targeting" if label == "OR10J3" else ""] * 4
    gs.pp.set_targets(mdata, pd.DataFrame({"guide": GUIDES, "target": [*LIBRARY[:20], *[label] * 4], "Type": kinds}))
    assert controls(mdata) == GUIDES[20:]


def test_igvfs_default_moi_is_no_evidence(mdata):
    mdata["grna"].uns["moi"] = ["high"]
    effects(mdata)
    assert mdata.uns["glmeiv"]["params"]["controls"] == "non-targeting"


@pytest.mark.parametrize("own_targets", [False, True])
def test_two_guides_to_a_row(own_targets, mdata, tmp_path):
    targets = {"gene_1": LIBRARY[::2], "gene_2": LIBRARY[1::2]} if own_targets else {"gene": LIBRARY[::2]}
    columns = targets | {"sgID_A": GUIDES[::2], "sgID_B": GUIDES[1::2], "either guide duplicated?": False}
    pd.DataFrame(columns).to_csv(tmp_path / "library.csv", index=False)
    mdata["grna"].var = mdata["grna"].var[[]]
    gs.pp.set_targets(mdata, tmp_path / "library.csv")
    guides = gs.get.guides(mdata)
    assert (guides["target"].tolist(), guides["vector"][[2, 3]].tolist()) == (LIBRARY, ["g2|g3"] * 2)


def test_calls_of_guides_with_a_strand(mdata):
    mdata["grna"].var_names = names = [f"T_+_{k}.23-P1" for k in range(24)]
    mdata["grna"].obs["call"] = f"{names[0]}|{names[3]}"
    gs.tl.assignment_metrics(mdata, "call", calls="call")
    assert np.flatnonzero(gs.get.table(mdata, "assignment_metrics")["true_positives"]).tolist() == [0, 3]


@pytest.mark.parametrize("layout", ["h5", "mtx"])
def test_lanes_with_their_own_samples_and_guides_on_a_macs_disk(layout, mdata, tmp_path):
    paths = []
    for lane, sample in ("1A", "1B", "2A", "2B"):
        part = mdata[:200].copy()
        part["grna"].var_names = [name.replace("g", f"l{lane}g") for name in GUIDES[:20]] + GUIDES[20:]
        paths.append(write_outs(part, tmp_path / f"lane{lane}" / sample, layout))
    for path in list(tmp_path.rglob("*.*")):
        path.with_name(f"._{path.name}").write_bytes(bytes(9))
    screen = gs.io.read(paths)
    assert list(screen.obs["sample"].unique()) == ["lane1_A", "lane1_B", "lane2_A", "lane2_B"]
    assert gs.get.guides(screen)["target"].value_counts()["T0"] == 4
    np.testing.assert_array_equal(screen["grna"].to_df()["l2g5"], np.r_[[0] * 400, [*part["grna"].to_df()["l2g5"]] * 2])


def test_a_reference_with_a_gene_id_of_its_own(mdata, tmp_path):
    outs = write_outs(mdata, tmp_path / "outs")
    with h5py.File(outs / "filtered_feature_bc_matrix.h5", "r+") as file:
        file["matrix/features/gene_id"] = np.array([""] * 120 + ["ENSG1"] * 24 + [""], "S")
    screen = gs.io.read(outs)
    assert (screen["rna"].var["gene_ids"].iloc[1], gs.get.guides(screen)["id"].tolist()) == ("ENSG00000000001", GUIDES)


def test_parse_files_saved_by_a_spreadsheet(mdata, tmp_path):
    for mod, name in (("rna", "all_genes.csv"), ("grna", "all_guides.csv")):
        (folder := tmp_path / mod).mkdir()
        io.mmwrite(folder / "count_matrix.mtx", mdata[mod].X)
        for file, columns in {
            name: dict.fromkeys(["gene_id", "gene_name"], mdata[mod].var_names),
            "cell_metadata.csv": {"BC_wells": mdata.obs_names, "tscp_count": 7},
        }.items():
            pd.DataFrame(columns).to_csv(folder / file, index=False, sep=";", encoding="utf-16")
    screen = gs.io.read_parse(tmp_path / "rna", tmp_path / "grna")
    assert (screen.obs["tscp_count"].sum(), list(screen["grna"].var_names)) == (7 * 4000, GUIDES)


@pytest.mark.parametrize("layer", ["counts", ".raw"])
def test_backed_counts_that_are_not_in_x(layer, mdata, tmp_path):
    expected, rna = effects(mdata.copy()), mdata["rna"]
    rna.layers["counts"], rna.raw, rna.X = rna.X, rna.copy(), None
    gs.io.write(mdata, tmp_path / "one.h5mu")
    gs.io.write(gs.io.read(tmp_path / "one.h5mu", backed=True), tmp_path / "two.h5mu")
    screen = gs.io.read(tmp_path / "two.h5mu", backed=True)
    assert is_on_disk(screen["rna"].raw.X)
    pd.testing.assert_frame_equal(effects(screen, layer=layer), expected)


@pytest.mark.parametrize("kind", ["modality", "screen", "copy"])
def test_views_of_backed_data(kind, mdata, tmp_path, monkeypatch):
    monkeypatch.setattr(_parts, "PIECE", 50_000)
    kept = np.arange(4000) % 5 > 0
    expected = effects(mdata[kept].copy())
    gs.io.write(mdata, tmp_path / "screen.h5mu")
    mdata["rna"].write_h5ad(tmp_path / "genes.h5ad")
    view = (whole := gs.io.read(tmp_path / "screen.h5mu", backed=True))[kept]
    if kind == "modality":
        genes = ad.read_h5ad(tmp_path / "genes.h5ad", backed="r")[kept]
        view = mudata.MuData({"rna": genes, "grna": mdata["grna"][kept].copy()})
    view = gs.pp.assign_grnas(view, copy=kind == "copy") or view
    pd.testing.assert_frame_equal(effects(view), expected)
    assert not {*whole.uns, *whole["grna"].uns, *whole["grna"].obs}
    gs.io.write(view, tmp_path / "fitted.h5mu")
    assert gs.io.read(tmp_path / "fitted.h5mu")["rna"].X.sum() == mdata["rna"].X[kept].sum()


def test_igvfs_dual_guides(tmp_path):
    rng = np.random.default_rng(0)
    vectors = single(rng, 3000, 12)
    singles = build(rng, vectors.repeat(2, axis=1), n_genes=40)
    var = singles["grna"].var[::2].set_axis([f"g{k}|g{k + 1}" for k in range(0, 24, 2)])
    guide = ad.AnnData(vectors * 1, singles["grna"].obs, var, layers={"guide_assignment": vectors * 1})
    guide.raw = singles["grna"]
    screen = mudata.MuData({"gene": singles["rna"], "guide": guide})
    pd.testing.assert_frame_equal(effects(screen, grna_layer=".raw"), effects(singles))
    gs.tl.assigned_regression(screen, PAIRS)
    for key in ("glmeiv", "assigned_regression"):
        gs.report.write(screen, tmp_path / "report.html", key=key)
        assert "stale" not in (tmp_path / "report.html").read_text("utf-8").split()


def test_igvfs_blank_elements_and_renamed_controls(mdata):
    starts = 3_000_000 * np.arange(1, 121)
    mdata["rna"].var = mdata["rna"].var.assign(gene_chr="chr1", gene_start=starts)
    blank = {"intended_target_chr": [None] * 20 + [NT] * 4, "intended_target_start": [np.nan] * 20 + [1] * 4}
    mdata["grna"].var = mdata["grna"].var.assign(guide_chr="chr1", guide_start=starts[:12].repeat(2), **blank)
    assert sorted(zip(*gs.pp.cis_pairs(mdata)[["gene", "target"]].T.to_numpy(), strict=True)) == PAIRS
    pairs = {"gene_id": "G0", "guide_id": ["g20"], "intended_target_name": "nt_007", "intended_target_key": "x"}
    gs.tl.glmeiv(mdata, pd.DataFrame(pairs), control="complement")
    assert gs.get.effects(mdata)["target"][0] == NT


@pytest.mark.parametrize(
    "formula", ["~ percent.mt", "~ np.log(percent.mt) + C(orig.ident)", "~ `percent.mt`:orig.ident"]
)
def test_seurats_dotted_names_in_a_formula(formula, mdata):
    mdata["rna"].obs["percent.mt"], mdata["rna"].obs["orig.ident"] = (
        np.linspace(1, 9, 4000),
        np.resize(["a", "b"], 4000),
    )
    assert_knocked_down(mdata, covariates=formula)
    assert any("percent.mt" in name for name in mdata.uns["glmeiv"]["params"]["design"])


def test_a_name_with_its_own_apostrophe_comes_back(mdata, tmp_path):
    mdata["grna"].var["target"] = [name.replace("T0", "'=q") for name in LIBRARY]
    gs.io.write_table(pd.DataFrame({"gene": ["G0"], "target": ["'=q"]}), tmp_path / "pairs.csv")
    gs.tl.glmeiv(mdata, tmp_path / "pairs.csv")
    assert gs.get.effects(mdata)["target"][0] == "'=q"


@pytest.mark.parametrize("umis", ["", "#N/A", "inf"])
def test_a_long_table_with_an_unreadable_count_is_refused(umis, mdata, tmp_path):
    mdata["rna"].write_h5ad(tmp_path / "genes.h5ad")
    (tmp_path / "guides.csv").write_text(f"cell,guide,umis\ncell0,g0,5\ncell1,g1,{umis}\n")
    with pytest.raises(ValueError, match="among its UMIs"):
        gs.io.read(tmp_path / "genes.h5ad", guides=tmp_path / "guides.csv")


def test_a_wide_table_may_have_its_cells_in_any_column(mdata, tmp_path):
    mdata["rna"].write_h5ad(tmp_path / "genes.h5ad")
    mdata["grna"].to_df().assign(barcodes=mdata.obs_names).to_csv(tmp_path / "guides.csv", index=False)
    found = gs.io.read(tmp_path / "genes.h5ad", guides=tmp_path / "guides.csv")["grna"]
    pd.testing.assert_frame_equal(found.to_df(), mdata["grna"].to_df())
