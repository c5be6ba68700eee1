import mudata
import numpy as np
import pandas as pd
import pytest
from helpers import COVARIATES, rebuild

import glmeiv_sc as gs

ODD_NAMES = ["a/b", "c+d|e", "f, g", "café 1", "=SUM(1)", "NA", "$x^$", "<b>"]


def _reload(mdata, path):
    gs.io.write(mdata, path)
    return mudata.read_h5mu(path) if path.suffix == ".h5mu" else mudata.read_zarr(str(path))


@pytest.mark.filterwarnings("ignore:.*zarr", "ignore:.*Zarr")
@pytest.mark.parametrize("suffix", [".h5mu", ".zarr"])
def test_every_step_survives_a_save(high, tmp_path, suffix):
    rna, grna = high["rna"].copy(), high["grna"].copy()
    rna.var_names = [*ODD_NAMES, *rna.var_names[8:]]
    grna.var_names = [f"{name} guide" for name in rna.var_names]
    grna.var["target"] = [*ODD_NAMES, *["non-targeting"] * 4]
    mdata, path = rebuild(high, rna=rna, grna=grna), tmp_path / f"screen{suffix}"
    pairs = pd.DataFrame(
        {
            "gene": [*ODD_NAMES[:-1], "absent"],
            "target": ODD_NAMES,
            "note/50%": ["x", None] * 4,
            "score": pd.array([1.5, None] * 4, "Float64"),
            "label": pd.array(["y", None] * 4, "string"),
            "span": [(1, 2)] * 8,
            "nothing": None,
        }
    )
    gs.pp.assign_grnas(mdata, covariates=["batch"])
    calls = gs.get.assignments(mdata)
    mdata = _reload(mdata, path)
    gs.tl.glmeiv(mdata, pairs, covariates=COVARIATES, on_missing="skip")
    table, coefficients = gs.get.effects(mdata), gs.get.coefficients(mdata)
    posterior = gs.get.posterior(mdata, "a/b", "a/b")
    assert list(table["target"]) == ODD_NAMES
    assert list(table["note/50%"].isna()) == [False, True] * 4

    mdata = _reload(mdata, path)
    pd.testing.assert_frame_equal(gs.get.assignments(mdata), calls)
    pd.testing.assert_frame_equal(gs.get.effects(mdata), table)
    pd.testing.assert_frame_equal(gs.get.coefficients(mdata), coefficients)
    np.testing.assert_array_equal(gs.get.posterior(mdata, "a/b", "a/b"), posterior)
    del mdata.obsm["glmeiv_posterior"]
    np.testing.assert_allclose(gs.get.posterior(mdata, "a/b", "a/b"), posterior, atol=0.01)


@pytest.fixture
def fitted(high):
    gs.pp.assign_grnas(high)
    gs.tl.glmeiv(high, high.uns["pairs"], covariates=COVARIATES)
    return high


def test_assignments_follow_subsets_of_cells_and_guides(fitted):
    calls, grna = gs.get.assignments(fitted), fitted["grna"]
    part = grna[::-3, ["nt_2", "target_0_g2"]].copy()
    expected = calls[calls["barcode"].isin(part.obs_names) & calls["grna"].isin(part.var_names)]
    assert len(gs.get.assignments(part).merge(expected)) == len(expected) == len(gs.get.assignments(part)) > 0
    pd.testing.assert_series_equal(
        gs.get.posterior(part, grna="nt_2"), gs.get.posterior(grna, grna="nt_2")[part.obs_names]
    )
    part.var_names = ["renamed", "target_0_g2"]
    with pytest.raises(ValueError, match="no longer fits"):
        gs.get.assignments(part)


def test_pair_posteriors_follow_the_cells_or_say_that_they_cannot(fitted):
    expected = gs.get.posterior(fitted, "gene_0", "target_0")
    part, shuffled = fitted[::2].copy(), fitted[np.random.default_rng(0).permutation(4000)].copy()
    np.testing.assert_array_equal(gs.get.posterior(part, "gene_0", "target_0"), expected[::2])
    del part.obsm["glmeiv_posterior"], shuffled.obsm["glmeiv_posterior"]
    np.testing.assert_allclose(gs.get.posterior(shuffled, "gene_0", "target_0")[expected.index], expected, atol=0.01)
    with pytest.raises(ValueError, match="no longer fits"):
        gs.get.posterior(part, "gene_0", "target_0")
    shuffled["grna"].var["target"] = ["target_0", *["other"] * 11]
    with pytest.raises(ValueError, match="no longer fits"):
        gs.get.posterior(shuffled, "gene_0", "target_0")


def test_a_newer_schema_and_a_missing_result_are_clear(fitted):
    fitted.uns["glmeiv"] = {**fitted.uns["glmeiv"], "schema_version": 99}
    with pytest.raises(ValueError, match=r"schema version 99.*Upgrade"):
        gs.get.effects(fitted)
    with pytest.raises(KeyError, match=r"Run `gs\.tl\.glmeiv` first"):
        gs.get.effects(fitted, "other")
