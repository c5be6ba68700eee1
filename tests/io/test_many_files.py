"""One screen in several saved files."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from samples import N, effects, read, runs, save, values_of, whole
from scipy import sparse

import glmeiv_sc as gs
from glmeiv_sc._screen import _gene_chunks, _parts
from glmeiv_sc._screen._counts import Counts
from glmeiv_sc._screen._joined import Joined
from glmeiv_sc.cli import main

COUNTS = whole().X.toarray()
same = np.testing.assert_array_equal
either_way = pytest.mark.parametrize("backed", [True, False])


@pytest.fixture(scope="module")
def expected():
    genes = whole()
    genes.obs["sample"] = np.repeat(["run0", "run1", "run2"], N)
    return effects(gs.io.from_labels(genes, "label"))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(_parts, "PIECE", 5000)
    monkeypatch.setattr(_gene_chunks, "GENE_BLOCK", 12_000)


def shuffled_runs():
    first, *others = runs()
    return [first, *(run[:, np.random.default_rng(k).permutation(40)].copy() for k, run in enumerate(others))]


@either_way
@pytest.mark.usefixtures("small_blocks")
def test_files_give_the_table_of_the_joined_object(backed, expected, tmp_path):
    mdata = read(save(shuffled_runs(), tmp_path), backed)
    assert isinstance(mdata["rna"].X, Joined) == backed
    assert list(mdata.obs["sample"].unique()) == ["run0", "run1", "run2"]
    assert mdata.obs_names[N] == "run1_cell-0"
    pd.testing.assert_frame_equal(effects(mdata), expected)
    assert set(expected["target"]) == {"G1", "G2"}
    assert "sample" in str(mdata.uns["glmeiv"]["params"]["design"])


def test_the_command_line_and_its_shards_take_the_list(expected, tmp_path):
    paths = [str(path) for path in save(shuffled_runs(), tmp_path)]
    shards = [str(tmp_path / f"{k}.h5") for k in (1, 2)]
    for k, shard in enumerate(shards, 1):
        main(["fit", *paths, "--labels", "label", "--pairs", "all", "--shard", f"{k}/2", "-j", "1", "-o", shard])
    main(["merge", *shards, "--screen", *paths, "--labels", "label", "-o", str(tmp_path / "fitted.h5mu")])
    fitted = gs.io.read(tmp_path / "fitted.h5mu")
    pd.testing.assert_frame_equal(gs.get.effects(fitted), expected)
    same(values_of(fitted), COUNTS)


def test_a_gene_that_a_file_lacks_is_left_out_and_named(tmp_path, caplog):
    parts = runs()
    parts[1] = parts[1][:, parts[1].var_names != "G7"].copy()
    same(values_of(read(save(parts, tmp_path))), np.delete(COUNTS, 7, axis=1))
    assert "Left out 1 that are not in all of 'run1': 'G7'" in caplog.text


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.parametrize("with_ids", [True, False])
def test_repeated_names_are_told_apart_by_ids_or_left_out(with_ids, tmp_path, caplog):
    parts = runs()
    for k, part in enumerate(parts):
        part.var_names = part.var_names.where(part.var_names != "G4", "G3")
        if with_ids:
            part.var["ensembl_id"] = [f"ENSG{gene:011d}.{k}" for gene in range(40)]
    parts[2] = parts[2][:, ::-1].copy()
    same(values_of(read(save(parts, tmp_path))), COUNTS if with_ids else np.delete(COUNTS, [3, 4], axis=1))
    assert ("'G3', whose names repeat" in caplog.text) != with_ids


def test_files_of_one_name_are_told_apart_by_their_folders(tmp_path):
    paths = []
    for run, name in zip(runs(), "abc", strict=True):
        (tmp_path / name).mkdir()
        paths += save([run], tmp_path / name)
    assert list(read(paths).obs["sample"].unique()) == ["a", "b", "c"]
    assert list(read({"x": paths[0], 2: paths[1]}).obs["sample"].unique()) == ["x", "2"]
    with pytest.raises(ValueError, match="twice"):
        read([*paths, tmp_path / "b" / ".." / "a" / "run0.h5ad"])


def test_columns_of_any_kind_are_joined_and_can_be_saved(tmp_path):
    first, second, third = parts = runs()
    first.obs["sample"] = second.obs["sample"] = np.resize(["x", "y"], N)
    first.obs["day"], second.obs["day"], third.obs["day"] = 1, pd.Categorical(["1", "late"] * (N // 2)), 2.0
    first.obs["is_good"], second.obs["weight"], third.obs["library_size"] = True, 3, 100
    mdata = read(save(parts, tmp_path))
    gs.io.write(mdata, tmp_path / "joined.h5mu")
    obs = gs.io.read(tmp_path / "joined.h5mu")["rna"].obs
    assert obs["day"].value_counts().to_dict() == {"1": 1.5 * N, "2": N, "late": N / 2}
    assert list(obs["subsample"].unique()) == ["run0_x", "run0_y", "run1_x", "run1_y", "run2"]
    assert list(obs["sample_in_file"][:2]) == ["x", "y"]
    assert (obs["is_good"].sum(), obs["weight"].sum(), obs["weight"].isna().sum()) == (N, 3 * N, 2 * N)
    assert "library_size" not in obs
    effects(mdata)
    assert "subsample" in str(mdata.uns["glmeiv"]["params"]["design"])


def logged(run, log=np.log1p):
    counts = run.X.toarray().astype(float)
    run.X = sparse.csr_matrix(log(1e4 * counts / counts.sum(axis=1, keepdims=True)), dtype="f4")


@pytest.mark.parametrize(
    ("places", "backed"),
    [
        (("layer",) * 3, True),
        (("raw",) * 3, True),
        (("X", "layer", "raw"), True),
        (("X", "lost", "lost"), True),
        (("X", "lost", "lost"), False),
    ],
)
def test_the_counts_are_found_wherever_each_file_has_them(places, backed, tmp_path):
    parts = shuffled_runs()
    for run, place in zip(parts, places, strict=True):
        if place == "layer":
            run.layers["counts"] = run.X.copy()
        if place == "raw":
            run.raw = run.copy()
        if place != "X":
            logged(run)
    layer = {("layer",) * 3: "counts", ("raw",) * 3: ".raw"}.get(places)
    counts = Counts(read(save(parts, tmp_path), backed)["rna"], layer, name="gene", option="layer")
    counts.recover()
    counts.require()
    same(counts.columns().toarray(), COUNTS)


@pytest.fixture(scope="module")
def screen():
    return gs.datasets.simulate_screen(n_cells=900, n_genes=12, n_targets=3, n_controls=4, moi="low")


@pytest.mark.parametrize(("kind", "backed"), [("h5mu", False), ("h5ad", True), ("apart", True)])
def test_guides_are_joined_by_name_and_a_library_may_lack_some(kind, backed, screen, tmp_path):
    guide_counts = screen["grna"].X.toarray()
    guide_counts[450:, 0] = 0
    halves = [(screen["rna"][:450], screen["grna"][:450]), (screen["rna"][450:, ::-1], screen["grna"][450:, :0:-1])]
    paths, guides = [], []
    for name, (rna, grna) in zip("ab", halves, strict=True):
        rna, grna = rna.copy(), grna.copy()
        rna.obs_names = grna.obs_names = [f"cell-{k}" for k in range(450)]
        paths.append(tmp_path / f"{name}.{'h5mu' if kind == 'h5mu' else 'h5ad'}")
        if kind == "h5mu":
            gs.io.write(type(screen)({"rna": rna, "grna": grna}), paths[-1])
        elif kind == "h5ad":
            rna.var["feature_types"], grna.var["feature_types"] = "Gene Expression", "CRISPR Guide Capture"
            both = ad.concat([rna, grna], axis=1)
            both.var["target"] = grna.var["target"]
            both.write_h5ad(paths[-1])
        else:
            rna.write_h5ad(paths[-1])
            guides.append(tmp_path / f"guides_{name}.h5ad")
            grna.write_h5ad(guides[-1])
    mdata = gs.io.read(paths, guides=guides or None, backed=backed)
    assert isinstance(mdata["rna"].X, Joined) == backed
    same(values_of(mdata), screen["rna"].X.toarray())
    same(mdata["grna"].X.toarray(), guide_counts)
    same(mdata["grna"].obs_names, mdata["rna"].obs_names)
    same(mdata["grna"].var["target"], screen["grna"].var["target"])
    same(mdata.obs["sample"], np.repeat(["a", "b"], 450))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("layouts", [("csr", "dense", "csr"), ("csc", "csr", "csc")])
def test_subsets_stay_on_disk_and_are_saved_whole(layouts, tmp_path):
    paths = save(shuffled_runs(), tmp_path, layouts)
    cells = np.flatnonzero(np.arange(3 * N) % 4)
    subset = read(paths)[cells].copy()
    assert isinstance(subset["rna"].X, Joined)
    same(subset["rna"].to_memory().X.toarray(), COUNTS[cells])
    gs.io.write(subset, tmp_path / "ours.h5mu")
    subset.write_h5mu(tmp_path / "theirs.h5mu")
    for name in ("ours", "theirs"):
        same(values_of(gs.io.read(tmp_path / f"{name}.h5mu")), COUNTS[cells])


def test_a_joined_screen_is_not_saved_over_one_of_its_files(screen, tmp_path):
    paths = [tmp_path / "a.h5mu", tmp_path / "b.h5mu"]
    for path in paths:
        gs.io.write(screen, path)
    with pytest.raises(ValueError, match="would overwrite the input"):
        gs.io.write(gs.io.read(paths, backed=True), paths[0])


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("layouts", [("csc",), ("csr", "csc", "dense")])
def test_qc_on_disk_equals_qc_in_memory(layouts, tmp_path):
    paths = save(shuffled_runs()[: len(layouts)], tmp_path, layouts)
    before = [path.read_bytes() for path in paths]
    on_disk, in_memory = read(paths), read(paths, backed=False)
    for mdata in (on_disk, in_memory):
        gs.pp.qc(mdata, depth_quantiles=(0.1, 1), max_p_mito=0.05)
    assert isinstance(on_disk["rna"].X, Joined)
    assert on_disk["rna"].n_vars == 39
    assert on_disk.n_obs < 0.92 * N * len(paths)
    same(values_of(on_disk), values_of(in_memory))
    pd.testing.assert_frame_equal(on_disk["rna"].obs, in_memory["rna"].obs)
    pd.testing.assert_frame_equal(gs.get.table(on_disk, "qc"), gs.get.table(in_memory, "qc"))
    assert on_disk.uns["qc"]["params"] == in_memory.uns["qc"]["params"]
    assert [path.read_bytes() for path in paths] == before


def test_a_second_qc_keeps_the_record_of_the_first(tmp_path):
    mdata = read(save(runs(), tmp_path))
    gs.pp.qc(mdata, depth_quantiles=(0.1, 1))
    n_first = 3 * N - mdata.n_obs
    gs.pp.qc(mdata, depth_quantiles=(0, 0.8))
    n_second = 3 * N - n_first - mdata.n_obs
    effects(mdata)
    gs.io.write(mdata, tmp_path / "screen.h5mu")
    saved = gs.io.read(tmp_path / "screen.h5mu")
    removed = gs.get.table(saved, "qc").query("filter == 'depth_quantiles'")
    assert removed[["run", "n_failing"]].to_numpy().tolist() == [[1, n_first], [2, n_second]]
    assert saved.uns["qc"]["params"]["n_genes_of_all"] == 39
    methods = gs.report.methods(saved)
    assert f"{n_first} cells outside the 10% to 100%" in methods
    assert f"{n_second} cells outside the 0% to 80%" in methods
