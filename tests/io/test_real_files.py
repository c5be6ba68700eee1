"""Runs, libraries and objects as labs and pipelines write them."""

import resource
import subprocess
import sys

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from cellranger import write_outs
from helpers import assert_same_effects, assert_same_figure, effects
from matplotlib import pyplot as plt
from mudata import MuData
from screens.ordinary import KNOCK_DOWNS, LIBRARY, NT, build, single

import glmeiv_sc as gs
from glmeiv_sc.cli import main

PAIRS = [("G0", "T0"), ("G1", "T1"), ("G0", "T1")]


@pytest.fixture
def screen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    return build(rng, single(rng, 2400), n_genes=40)


def _fit(mdata, pairs=PAIRS, tool=None, **options):
    return effects(mdata, pairs, tool, **{"covariates": None, **options})


def _assert_right(table, truth=(0.3, 0.3, 1.0)):
    np.testing.assert_allclose(table["fold_change"], truth, rtol=0.22)


def _controls(mdata, **options):
    return list(gs.get.guides(mdata, **options).query("is_control")["grna"])


def _rewrite(path, **columns):
    with h5py.File(path, "r+") as file:
        for name, change in columns.items():
            values = change(list(file[f"matrix/{name}"].asstr()))
            del file[f"matrix/{name}"]
            if values is not None:
                file[f"matrix/{name}"] = np.array(values, "S")


@pytest.mark.parametrize(
    "label", ["sgNT", "sgCtrl", "NTg1", "NTC_Safe", "safe-targeting", "Non_Targeting_Human_007", "neg_control", "SCR"]
)
def test_a_labs_name_for_controls(screen, label):
    screen["grna"].var["target"] = [*LIBRARY[:20], *[label] * 4]
    assert _controls(screen) == ["g20", "g21", "g22", "g23"]


@pytest.mark.parametrize("label", ["control_positive", "pos_ctrl", "NT5C2", "NTN1", "SCRIB", "NCL", "T0_ctrl_TSS"])
def test_a_gene_or_a_positive_control_is_no_negative_control(screen, label):
    screen["grna"].var["target"] = [label, label, *LIBRARY[2:]]
    assert _controls(screen) == ["g20", "g21", "g22", "g23"]


def test_several_control_labels(screen, capsys):
    expected = _fit(screen.copy())
    screen["grna"].var["target"] = [*LIBRARY[:20], "AAVS1", "AAVS1", "desert", "desert"]
    assert_same_effects(_fit(screen, control_label=["AAVS1", "desert"]), expected)
    gs.io.write(screen, "screen.h5mu")
    words = ["fit", "screen.h5mu", "--control-label", "AAVS1", "desert", "--pairs", "all", "-o", "all.csv"]
    assert main(words) == 0
    assert "4 of 24 guides are controls: 'AAVS1', 'desert'" in capsys.readouterr().err
    assert pd.read_csv("all.csv")["target"].nunique() == 10


@pytest.mark.parametrize("step", [gs.pp.assign_grnas, _fit])
def test_a_low_moi_screen_without_controls_is_warned_of(screen, step, caplog):
    screen["grna"].var["target"] = [*LIBRARY[:20], *["mock"] * 4]
    step(screen)
    assert "control_label=" in caplog.text


def test_a_vector_with_a_control_guide_has_one_target(screen):
    screen["grna"].var["target"] = [f"{name}+{NT}" if name != NT else f"{NT}+{NT}" for name in LIBRARY]
    _assert_right(_fit(screen))
    assert len(_controls(screen)) == 4


@pytest.mark.parametrize("covariates", [None, "gem_group", "C(gem_group)", "~ gem_group"])
def test_numbered_lanes_are_levels(screen, covariates, caplog):
    screen.obs["gem_group"] = np.arange(2400) % 4 + 1
    _fit(screen, covariates=covariates)
    assert sum("gem_group" in name for name in screen.uns["fit"]["params"]["design"]) == 3
    assert "slope" not in caplog.text


def test_numbered_lanes_are_not_taken_for_a_slope_in_silence(screen, caplog):
    screen.obs["gem_group"] = np.arange(2400) % 4 + 1
    _fit(screen, covariates=["gem_group"], balance=False)
    assert "write 'C(gem_group)'" in caplog.text


def test_barcodes_that_match_by_chance_are_refused(screen):
    grna = screen["grna"].copy()
    grna.obs_names = [*screen.obs_names[-25:], *("x" + grna.obs_names[25:])]
    with pytest.raises(ValueError, match=r"as by chance.*translated"):
        _fit(MuData({"rna": screen["rna"], "grna": grna}))


@pytest.mark.parametrize("place", [".raw", "counts"])
def test_every_reader_of_counts_follows_them_after_normalising(screen, place):
    expected = _fit(screen)
    gs.pp.assign_grnas(screen)
    screen.uns["glmeiv"] = screen.uns["fit"]
    before = screen.copy()
    for adata in screen.mod.values():
        if place == ".raw":
            adata.raw = adata.copy()
        else:
            adata.layers[place] = adata.X.copy()
        adata.X = adata.X.log1p()
    for plot in (gs.pl.grna_histogram, gs.pl.grna_counts, gs.pl.confusion_matrix):
        assert_same_figure(plot, screen, before)
    for plot in (gs.pl.gene_expression, gs.pl.background_diagnostic, gs.pl.threshold_sensitivity):
        assert_same_figure(plot, screen, before)
    plt.close("all")
    assert gs.get.assignments(screen)["umis"].median() > 20
    with pytest.raises(ValueError, match=f"layer='{place}'"):
        _fit(screen)
    assert_same_effects(_fit(screen, layer=place, grna_layer=place), expected)


@pytest.mark.parametrize("column", ["assigned_guide", "assigned_target"])
def test_a_column_of_labels_works_as_calls(screen, column):
    gs.pp.assign_grnas(screen)
    screen.obs["label"] = screen["grna"].obs[column]
    _assert_right(_fit(screen, tool=gs.tl.assigned_regression, calls="label"))


def test_a_repeated_symbol_is_never_taken_for_its_first_gene(screen, tmp_path):
    path = write_outs(screen, tmp_path / "outs") / "filtered_feature_bc_matrix.h5"
    _rewrite(path, **{"features/name": lambda names: ["TWIN", "TWIN", *names[2:]]})
    mdata = gs.io.read(path)
    with pytest.raises(ValueError, match=r"More than one gene is called 'TWIN'.*ENSG00000000001"):
        _fit(mdata, [("TWIN", "T1")])
    _assert_right(_fit(mdata, [("ENSG00000000001", "T1")]), [0.3])


def test_a_gene_that_qc_removed_is_said_to_be_so(screen):
    screen["rna"].var["gene_ids"] = [f"ENSG{k:011d}" for k in range(40)]
    screen["rna"].X = screen["rna"].X.multiply(np.arange(40) != 5).tocsr()
    gs.pp.qc(screen, preset="paper", max_p_mito=None)
    with pytest.raises(ValueError, match=r"`gs.pp.qc` removed 'G5'"):
        _fit(screen, [("G5", "T0")])
    with pytest.raises(ValueError, match=r"Unknown genes: 'ENSG00000000041'\."):
        _fit(screen, [("ENSG00000000041", "T0")])


def test_a_reference_without_targets(screen, tmp_path):
    path = write_outs(screen, tmp_path / "outs") / "filtered_feature_bc_matrix.h5"
    _rewrite(path, **{f"features/target_gene_{kind}": lambda _: None for kind in ("id", "name")})
    screen["grna"].var.rename_axis("guide").to_csv("guides.csv")
    assert gs.io.read("outs")["grna"].n_vars == 24
    _assert_right(_fit(gs.io.read("outs", targets="guides.csv")))


def test_cell_rangers_own_marks_come_before_any_spelling(screen, tmp_path):
    path = write_outs(screen, tmp_path / "outs") / "filtered_feature_bc_matrix.h5"

    def ignore(names):
        return [{"T8": "Ignore", "T9": "None"}.get(name, name) for name in names]

    def lacz(names):
        return [name.replace("Non-Targeting", "LacZ") for name in ignore(names)]

    _rewrite(path, **{"features/target_gene_id": ignore, "features/target_gene_name": lacz})
    mdata = gs.io.read(path)
    assert _controls(mdata) == ["g20", "g21", "g22", "g23"]
    assert not {"Ignore", "None", "LacZ"} & set(gs.pp.trans_pairs(mdata)["target"])


def test_a_guide_goes_by_its_name_or_its_id(screen, tmp_path):
    path = write_outs(screen, tmp_path / "outs") / "filtered_feature_bc_matrix.h5"
    _rewrite(path, **{"features/name": lambda names: [name.replace("g", "sg") for name in names]})
    mdata = gs.io.read(path)
    assert _fit(mdata, [("G0", "g0"), ("G0", "sg0")])["estimate"].nunique() == 1
    gs.pp.assign_grnas(mdata)
    gs.io.write_calls(mdata, "calls.csv", layout="cellranger")
    assert pd.read_csv("calls.csv")["feature_call"].str.startswith("g").all()


def test_guides_under_another_feature_type(screen, tmp_path):
    path = write_outs(screen, tmp_path / "outs") / "filtered_feature_bc_matrix.h5"
    _rewrite(path, **{"features/feature_type": lambda own: [t.replace("CRISPR Guide Capture", "Custom") for t in own]})
    _assert_right(_fit(gs.io.read(path)))


def test_an_aggregated_run_has_its_samples(screen, tmp_path):
    path = write_outs(screen, tmp_path / "outs" / "count") / "filtered_feature_bc_matrix.h5"
    _rewrite(path, barcodes=lambda names: [f"{name[:-1]}{1 + k % 2}" for k, name in enumerate(names)])
    assert list(gs.io.read("outs").obs["sample"][:2]) == ["1", "2"]
    (tmp_path / "outs" / "aggregation.csv").write_text("sample_id,molecule_h5,day\nA,a.h5,3\nB,b.h5,7\n")
    assert gs.io.read("outs").obs[["sample", "day"]][:2].to_numpy().tolist() == [["A", "3"], ["B", "7"]]


@pytest.mark.parametrize("inner", ["count", ""], ids=["version 9", "version 10"])
def test_a_multi_run_has_its_samples(screen, tmp_path, inner):
    for name, cells in (("s1", slice(1000)), ("s2", slice(1000, None))):
        folder = write_outs(screen[cells].copy(), tmp_path / "run" / "outs" / "per_sample_outs" / name / inner)
        (folder / "filtered_feature_bc_matrix.h5").rename(folder / "sample_filtered_feature_bc_matrix.h5")
    mdata = gs.io.read("run")
    assert mdata.obs["sample"].value_counts().to_dict() == {"s1": 1000, "s2": 1400}
    _assert_right(_fit(mdata, covariates=["sample"]))


def test_igvf_marks_controls_by_targeting_and_elements_by_key(screen):
    names = ["A"] * 4 + LIBRARY[4:20] + ["PLACEHOLDER"] * 4
    columns = {"intended_target_name": names, "intended_target_key": LIBRARY, "targeting": np.not_equal(LIBRARY, NT)}
    pd.DataFrame(columns, screen["grna"].var_names.rename("guide_id")).to_csv("guides.tsv", sep="\t")
    gs.pp.set_targets(screen, "guides.tsv")
    assert len(_controls(screen)) == 4
    pairs = pd.DataFrame({"gene_id": "G0", "intended_target_name": "A", "intended_target_key": ["T0", "T0", "T1"]})
    _assert_right(_fit(screen, pairs), [0.3, 1.0])


def test_an_igvf_object_cut_to_a_few_genes_and_one_guide():
    rng = np.random.default_rng(0)
    whole = build(rng, rng.random((8000, 24)) < 0.1, folds={(j, "T0"): 0.3 for j in range(3)})
    gene, guide = whole["rna"][:, :4].copy(), whole["grna"][:, :1].copy()
    gene.obs["total_gene_umis"], guide.obs["total_guide_umis"] = (np.ravel(own.X.sum(1)) for own in whole.mod.values())
    guide.uns["moi"] = np.array(["high"])
    mdata = MuData({"gene": gene, "guide": guide})
    table = _fit(mdata, [("G0", "T0"), ("G3", "T0")])
    np.testing.assert_allclose(table["fold_change"], [0.3 / 0.93, 1.0], rtol=0.1)
    assert mdata.uns["fit"]["params"]["controls"] == "complement"


def test_a_guide_tables_coordinates_are_kept(screen):
    screen["rna"].var["chr"], screen["rna"].var["start"] = "chr1", np.arange(40) * 10**6
    table = pd.DataFrame({"grna_id": screen["grna"].var_names, "grna_target": LIBRARY, "chr": "chr1"})
    table.assign(start=np.arange(24) // 2 * 10**6, end=lambda own: own["start"] + 20).to_csv("guides.csv", index=False)
    gs.pp.set_targets(screen, "guides.csv")
    pairs = gs.pp.cis_pairs(screen, distance=1000)
    assert pairs[["gene", "target"]].to_numpy().tolist() == [[f"G{j}", target] for j, target in KNOCK_DOWNS]


@pytest.mark.parametrize("written", ["191,000", "191.000", "191\u00a0000", "１９１０００", "1.91e5"])
def test_a_position_as_a_spreadsheet_writes_it(screen, written):
    pd.DataFrame({"guide": screen["grna"].var_names, "target": LIBRARY, "chr": "2", "start": written}).to_csv(
        "guides.csv"
    )
    gs.pp.set_targets(screen, "guides.csv")
    assert set(gs.get.guides(screen)["position"]) == {191_000}


def test_an_h5ad_from_before_anndata_0_8(screen):
    both = ad.concat([screen["rna"], screen["grna"]], axis=1)
    both.var["feature_types"] = ["Gene Expression"] * 40 + ["CRISPR Guide Capture"] * 24
    both.write("old.h5ad")
    with h5py.File("old.h5ad", "r+") as file:
        file.attrs.clear()
    _assert_right(_fit(gs.io.read("old.h5ad", targets=screen["grna"].var["target"].to_dict())))


def test_assign_needs_no_genes(screen):
    screen["grna"].write("guides.h5ad")
    assert main(["assign", "guides.h5ad", "-o", "calls.csv", "-q"]) == 0
    assert pd.read_csv("calls.csv")["barcode"].nunique() > 2350


@pytest.mark.parametrize("name", ["out.h5mu", "out.h5ad"])
def test_a_full_disk_is_one_line_and_no_crash(screen, name):
    gs.io.write(screen, "screen.h5mu")
    words = ["fit", "screen.h5mu", "--pairs", "all", "-q", "-o"]
    assert main([*words, "warm.csv"]) == 0
    done = subprocess.run(
        [sys.executable, "-m", "glmeiv_sc", *words, name],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
    )
    assert done.returncode == 1
    assert [f"Could not write {name}" in line for line in done.stderr.splitlines()] == [True]


def test_the_command_line_names_flags_and_owns_up_to_its_faults(screen, capsys, monkeypatch):
    gs.io.write(screen, "screen.h5mu")
    words = ["fit", "screen.h5mu", "--pairs", "all", "-q", "-o", "all.csv"]
    assert main([*words, "--grna-model", "pooled", "--grna-family", "nb"]) == 1
    assert "or pass `--grna-model paper`" in capsys.readouterr().err
    monkeypatch.setattr("glmeiv_sc._fit._run.fit", lambda *_: {}["missing"])
    for more in ([], ["--debug"]):
        assert main([*words, *more]) == 1
        said = capsys.readouterr().err
        assert "unexpected error: KeyError" in said
        assert ("Traceback" in said) == bool(more)
