"""After any change to the data, a stored result is still right, or says that it is stale and what renews it."""

import logging
import re
import tempfile

import mudata
import numpy as np
import pandas as pd
import pytest
from helpers import drawn
from scipy import sparse

import glmeiv_sc as gs

PAIRS = [(f"gene_{k}", f"target_{k}") for k in range(3)]
ONE = {"n_jobs": 1}


def screen(seed=0):
    mdata = gs.datasets.simulate_screen(
        n_cells=1500, n_genes=40, n_targets=4, n_controls=4, moi="low", signature_genes=10, efficacy=0.7, rng=seed
    )
    mdata["rna"].obs["kind"] = pd.Categorical(np.random.default_rng(seed).choice(["a", "b"], mdata.n_obs))
    return mdata


def table_of(key):
    return lambda m: gs.get.table(m, key)


def exported(m, folder):
    gs.io.write_effects(m, folder / "effects.csv")
    return pd.read_csv(folder / "effects.csv")


#: For each tool: how to run it, and the ways to read what it stored.
TOOLS = {
    "pp.assign_grnas": (
        lambda m: gs.pp.assign_grnas(m, method="threshold", threshold=4),
        [gs.get.assignments, lambda m: gs.get.posterior(m, grna="target_0_g1"), gs.pl.guides_per_cell],
    ),
    "tl.glmeiv": (
        lambda m: gs.tl.glmeiv(m, "all", covariates=["p_mito"], groupby="kind", **ONE),
        [gs.get.effects, gs.get.targets, lambda m: gs.get.effect_matrix(m).to_df(), gs.pl.forest, exported],
    ),
    "tl.assigned_regression": (
        lambda m: gs.tl.assigned_regression(m, PAIRS, calls="truth", **ONE),
        [table_of("assigned_regression"), lambda m: gs.get.coefficients(m, "assigned_regression")],
    ),
    "tl.responders": (
        lambda m: gs.tl.responders(m, calls="truth", **ONE),
        [gs.get.guide_efficacy, gs.get.responders, gs.pl.guide_efficacy],
    ),
    "tl.assignment_metrics": (
        lambda m: gs.tl.assignment_metrics(m, "fraction", calls="truth"),
        [table_of("assignment_metrics")],
    ),
    "tl.phenotypes": (lambda m: gs.tl.phenotypes(m, "kind", covariates=["p_mito"], **ONE), [gs.get.phenotypes]),
    "tl.power": (lambda m: gs.tl.power(m, covariates=["p_mito"], **ONE), [gs.get.power]),
    "tl.background_diagnostic": (lambda m: gs.tl.background_diagnostic(m, **ONE), [table_of("background_diagnostic")]),
}


def one_count(mod):
    def edit(m, rng):
        counts = m[mod].X.toarray()
        counts[rng.integers(len(counts)), rng.integers(3)] += 9
        m[mod].X = sparse.csr_matrix(counts)

    return edit


def shuffled_guides(m, rng):
    m["grna"].X = m["grna"].X[rng.permutation(m["grna"].n_obs)]


def shuffled_calls(m, rng):
    m["grna"].layers["truth"] = m["grna"].layers["truth"][rng.permutation(m["grna"].n_obs)]


def swapped_targets(m, rng):
    return m["grna"].var["target"].astype(str).replace({"target_0": "target_1", "target_1": "target_0"})


def edited_targets(m, rng):
    m["grna"].var["target"] = swapped_targets(m, rng)


def set_targets(m, rng):
    gs.pp.set_targets(m, swapped_targets(m, rng))


def other_groups(m, rng):
    m["rna"].obs["kind"] = rng.permutation(m["rna"].obs["kind"])


def other_covariate(m, rng):
    m.obs["p_mito"] = rng.permutation(m.obs["p_mito"])


def fewer_cells(m, rng):
    return m[rng.random(m.n_obs) < 0.9].copy()


def fewer_genes(m, rng):
    m.mod["rna"] = m["rna"][:, :-2].copy()
    m.update()


def joined(m, rng):
    cells = m.copy()
    for own in cells.mod.values():
        own.obs_names = f"{m.n_obs}-" + own.obs_names
    more = mudata.MuData(cells.mod, obs=m.obs.set_axis(cells["rna"].obs_names))
    both = mudata.concat([m, more], merge="same", uns_merge="first")
    both.obs["p_mito"] = np.tile(m.obs["p_mito"], 2)
    return both


def reordered(m, rng):
    return m[rng.permutation(m.n_obs)].copy()


def normalised(m, rng):
    m["rna"].layers["counts"] = m["rna"].X.copy()
    m["rna"].X = m["rna"].X.log1p()


def annotated(m, rng):
    m.obs["note"], m["rna"].var["note"] = rng.random(m.n_obs), 1
    m["rna"].X = m["rna"].X.tocsc()


def reopened(m, rng):
    with tempfile.TemporaryDirectory() as folder:
        gs.io.write(m, f"{folder}/screen.h5mu")
        return gs.io.read(f"{folder}/screen.h5mu")


def reordered_categories(m, rng):
    for table in (m.obs, m["rna"].obs, m["grna"].obs):
        for name, values in table.select_dtypes("category").items():
            table[name] = values.cat.reorder_categories(values.cat.categories[::-1])


def categories_as_text(m, rng):
    m["rna"].obs["kind"] = m["rna"].obs["kind"].astype(object)


def split_and_joined(m, rng):
    both = mudata.concat([m[:500].copy(), m[500:].copy()], merge="same", uns_merge="first")
    both.obs = m.obs.loc[both.obs_names]
    return both


HARMLESS = [reopened, reordered_categories, categories_as_text, split_and_joined]
EDITS = [one_count("rna"), one_count("grna"), shuffled_guides, shuffled_calls, edited_targets, set_targets]
EDITS += [other_groups, other_covariate, fewer_cells, fewer_genes, joined, *HARMLESS]


def read(reader, m, folder, caplog):
    caplog.clear()
    with caplog.at_level(logging.WARNING, "glmeiv_sc"):
        try:
            found = reader(m, folder) if reader is exported else reader(m)
        except (KeyError, ValueError) as error:
            return None, [str(error)]
    return drawn(found) if hasattr(found, "figure") else found, [text for text in caplog.messages if "stale" in text]


def assert_same_rows(one, other):
    """In any order, since groups follow the order of their categories. So do the sums, and so their last digits."""

    def in_order(table):
        table = pd.DataFrame(table)
        keys = [name for name in ("barcode", "gene", "phenotype", "target", "grna", "group") if name in table]
        return table.sort_values(keys, ignore_index=True) if keys else table.sort_index()

    pd.testing.assert_frame_equal(in_order(one), in_order(other), rtol=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_any_sequence_of_tools_and_edits(seed, tmp_path, caplog):
    rng, mdata, done = np.random.default_rng(seed), screen(), set()
    for _ in range(4):
        for tool in rng.choice(list(TOOLS), 2, replace=False):
            TOOLS[tool][0](mdata)
            done.add(tool)
            assert not read(TOOLS[tool][1][0], mdata, tmp_path, caplog)[1]
        for k in rng.choice(len(EDITS), rng.integers(1, 3)):
            mdata = own if (own := EDITS[k](mdata, rng)) is not None else mdata
        for tool in sorted(done):
            run, readers = TOOLS[tool]
            run(fresh := mdata.copy())
            for reader in readers:
                stored, said = read(reader, mdata, tmp_path, caplog)
                if said:
                    assert len(said) == 1
                    assert f"Run `gs.{tool}` again" in said[0]
                else:
                    right = read(reader, fresh, tmp_path, caplog)[0]
                    assert_same_rows(stored, right)


@pytest.fixture(scope="module")
def analysed():
    mdata = screen()
    for run, _ in TOOLS.values():
        run(mdata)
    return mdata


@pytest.mark.parametrize("edit", [reordered, normalised, annotated, *HARMLESS, "h5mu", "zarr"])
def test_what_changes_no_answer_raises_no_alarm(edit, analysed, tmp_path, caplog):
    mdata = analysed.copy()
    if isinstance(edit, str):
        gs.io.write(mdata, tmp_path / f"screen.{edit}")
        mdata = gs.io.read(tmp_path / f"screen.{edit}", backed=True)
    else:
        mdata = own if (own := edit(mdata, np.random.default_rng(0))) is not None else mdata
    assert not [
        said for _, readers in TOOLS.values() for own in readers for said in read(own, mdata, tmp_path, caplog)[1]
    ]
    gs.tl.target_test(mdata, **ONE)
    before = gs.tl.target_test(analysed, copy=True, **ONE)
    pd.testing.assert_frame_equal(gs.get.targets(mdata), gs.get.targets(before), rtol=1e-3)


def test_after_a_concat_nothing_is_listed_under_another_name():
    parts = [screen(0), screen(1)]
    parts[1].mod["grna"] = parts[1]["grna"][:, ::-1].copy()
    for k, part in enumerate(parts):
        for own in part.mod.values():
            own.obs_names = f"run{k}_" + own.obs_names
        part = parts[k] = mudata.MuData(part.mod)
        gs.pp.assign_grnas(part, method="threshold", threshold=4)
        gs.tl.responders(part, targets=[f"target_{k}"], **ONE)
        gs.tl.glmeiv(part, [PAIRS[k]], **ONE)
    both = mudata.concat(parts, merge="first", uns_merge="first")
    with pytest.raises(ValueError, match="another screen's"):
        gs.get.responders(both)
    with pytest.raises(ValueError, match="no longer fits"):
        gs.get.posterior(both, *PAIRS[0])
    with pytest.raises(ValueError, match="different lists of guides"):
        gs.get.posterior(both, grna="target_0_g1")
    own_cells = both[:1000].copy()
    assert set(gs.get.responders(own_cells)["barcode"]) == set(gs.get.responders(parts[0])["barcode"]) & set(
        own_cells.obs_names
    )


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (EDITS[0], "the gene counts changed"),
        (shuffled_guides, "the guide counts changed"),
        (edited_targets, "the guide targets changed"),
        (other_groups, "the groups changed"),
        (other_covariate, "the covariates changed"),
        (fewer_cells, "the cells changed"),
    ],
)
def test_the_notice_names_what_changed(edit, words, analysed, tmp_path, caplog):
    mdata = analysed.copy()
    mdata = own if (own := edit(mdata, np.random.default_rng(0))) is not None else mdata
    assert words in read(gs.get.effects, mdata, tmp_path, caplog)[1][0]


def test_calls_follow_their_cells_and_new_targets_but_not_new_counts(analysed, tmp_path, caplog):
    mdata, rng = fewer_cells(analysed, np.random.default_rng(0)), np.random.default_rng(0)
    set_targets(mdata, rng)
    obs = mdata["grna"].obs
    assert set(obs["assigned_target"][obs["assigned_guide"] == "target_0_g1"]) == {"target_1"}
    assert not read(gs.get.assignments, mdata, tmp_path, caplog)[1]
    shuffled_guides(mdata, rng)
    assert read(lambda m: gs.tl.assigned_regression(m, PAIRS, **ONE), mdata, tmp_path, caplog)[1]
    with pytest.raises(ValueError, match="other guide counts"):
        gs.pp.call_grnas(mdata)


def test_a_knock_down_outlives_its_gene(analysed):
    mdata, before = analysed.copy(), gs.get.targets(analysed)
    mdata.mod["rna"] = mdata["rna"][:, 10:].copy()
    mdata.update()
    assert before["fold_change"].notna().all()
    pd.testing.assert_frame_equal(gs.get.targets(mdata), before)


def test_the_report_renews_its_checks_and_marks_a_stale_fit(tmp_path):
    def page():
        gs.report.write(mdata, tmp_path / "report.html")
        return re.sub("<img[^>]*>", "", (tmp_path / "report.html").read_text("utf-8"))

    mdata = screen()
    gs.tl.glmeiv(mdata, PAIRS)
    gs.tl.calibration_check(mdata)
    assert not re.search("miscalibrated|stale", page())
    counts = mdata["rna"].X.toarray()
    counts[mdata["grna"].layers["truth"][:, -1].toarray()[:, 0] > 0, :15] *= 4
    mdata["rna"].X = sparse.csr_matrix(counts)
    assert "the gene counts changed" in page()
    gs.tl.glmeiv(mdata, PAIRS)
    assert set(re.findall("Set aside|stale", page())) == {"Set aside"}
    gs.tl.glmeiv(mdata, PAIRS, calibrate=False)
    assert set(re.findall("miscalibrated|stale", page())) == {"miscalibrated"}


def test_no_key_destroys_what_is_not_its_own(analysed):
    mdata = analysed.copy()
    for tool, key in ((gs.tl.glmeiv, "responders"), (gs.tl.glmeiv, "pairs"), (gs.tl.threshold_sensitivity, "glmeiv")):
        with pytest.raises(ValueError, match="would destroy"):
            tool(mdata, PAIRS, key_added=key)
    with pytest.raises(ValueError, match="would destroy"):
        gs.tl.responders(mdata, key_added="batch")
    assert len(gs.get.responders(mdata)) == len(gs.get.responders(analysed)) > 0


def test_guides_that_lost_their_targets_are_not_tested_in_silence(caplog):
    mdata = screen()
    mdata["grna"].var = mdata["grna"].var[[]]
    gs.tl.glmeiv(mdata, "all", **ONE)
    assert 'merge="same"' in caplog.text
