"""The check on the controls, on sound screens, clonal ones and real ones."""

import numpy as np
import pytest
from helpers import COVARIATES, effects, with_genes

import glmeiv_sc as gs


@pytest.fixture(scope="module")
def clonal():
    """Every guide shifts every gene a little, controls included."""
    mdata = gs.datasets.simulate_screen(n_cells=6000, n_genes=60, n_targets=4, n_controls=16, moi="low")
    rng, guide = np.random.default_rng(0), np.ravel(mdata["grna"].layers["truth"].argmax(axis=1))
    return with_genes(
        mdata, rng.binomial(mdata["rna"].X.toarray().astype(int), 0.7 * np.exp(rng.normal(0, 0.06, (24, 60)))[guide])
    )


def test_calibration_check_passes_a_sound_screen_with_the_stored_options(low):
    gs.tl.glmeiv(low, low.uns["pairs"], covariates=COVARIATES, alpha=0.1)
    gs.tl.calibration_check(low)
    entry, table = low.uns["calibration_check"], gs.get.table(low, "calibration_check")
    assert list(entry["params"]["covariates"]) == COVARIATES
    assert set(table.query("type == 'negative_control'")["target"].str.count("nt_")) == {2}
    assert entry["summary"]["coverage"] == pytest.approx(0.9, abs=0.06)
    assert (entry["summary"]["calibrated"], entry["summary"]["n_positive"]) == (True, 10)
    assert entry["summary"]["n_positive_found"] >= 9


def _check(mdata, **options):
    gs.tl.calibration_check(mdata, covariates=COVARIATES, **options)
    return mdata.uns.pop("calibration_check")["summary"]


def test_miscalibration_is_noticed_and_mended_on_held_out_guides(clonal):
    with pytest.warns(UserWarning, match=r"miscalibrated.*calibrate=True"):
        before = _check(clonal, calibrate=False)
    after = _check(clonal)
    assert before["coverage"] < 0.9
    assert 0.925 < after["coverage"] < 0.975
    assert after["n_positive_found"] >= 3


def test_a_control_guide_does_not_calibrate_itself(clonal):
    rng, counts = np.random.default_rng(1), clonal["rna"].X.toarray()
    own = clonal["grna"][:, "nt_1"].layers["truth"].toarray()[:, 0] > 0
    pairs = [(gene, "nt_1") for gene in clonal["rna"].var_names]
    before = effects(clonal.copy(), pairs, calibrate=True, control="complement")["se_inflation"]
    counts[own] = rng.binomial(counts[own].astype(int), 0.7)
    after = effects(with_genes(clonal, counts), pairs, calibrate=True, control="complement")["se_inflation"]
    assert after.median() == pytest.approx(before.median(), rel=0.03)


@pytest.mark.parametrize(
    ("screen", "covariates", "n_found"), [("gasperini", COVARIATES, 9), ("papalexi", ["bio_rep"], 9)]
)
def test_real_controls(screen, covariates, n_found, request):
    mdata = request.getfixturevalue(screen)
    genes = mdata["rna"].var_names[mdata["rna"].X.getnnz(axis=0) > 0.1 * mdata.n_obs]
    null = effects(mdata, gs.pp.negative_control_pairs(mdata, genes=genes), covariates=covariates)
    # An interval that ends within rounding of 0 could fall on either side.
    inside = np.minimum(-null["ci_low"], null["ci_high"])
    assert (inside >= -1e-4).mean() >= 0.94
    assert (inside >= 1e-4).mean() <= 0.96
    assert null["z"].abs().max() <= 6
    assert (null["adj_p_value"] < 0.1).sum() <= 1
    positive = effects(mdata, mdata.uns["pairs"].query("type == 'positive_control'"), covariates=covariates)
    assert (positive["adj_p_value"] < 0.05).sum() >= n_found
