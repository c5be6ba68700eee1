"""A fit does not depend on the order or the type of its factors' levels."""

import numpy as np
import pandas as pd
import pytest

import glmeiv_sc as gs

PAIRS = [("gene_0", "target_0"), ("gene_1", "target_1")]
CHANGES = {
    "reversed": lambda values: pd.Categorical(values, sorted(set(values), reverse=True)),
    "text": lambda values: np.asarray(values).astype(str).astype(object),
    "numbers": lambda values: np.asarray(values).astype(int),
}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariates": ["donor", "lane"], "balance": False},
        {"covariates": "~ C(lane) + C(donor) * p_mito", "balance": False},
        {"covariates": ["rna:lane"], "grna_model": "paper"},
        {"groupby": "donor"},
        {"replicate": "donor"},
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped the covariates")
def test_a_fit_is_repeated_with_its_own_levels(options, caplog):
    mdata = gs.datasets.simulate_screen(n_cells=1500, n_genes=20, n_targets=3, n_controls=4, moi="low")
    lanes = np.arange(mdata.n_obs) % 11 + 1
    # Lanes lie within donors, so one of their columns is redundant.
    columns = {"lane": pd.Categorical(lanes), "donor": pd.Categorical(np.where(lanes < 6, 2, 10))}
    mdata["rna"].obs = mdata["rna"].obs.assign(**columns)
    gs.tl.glmeiv(mdata, PAIRS, n_jobs=1, **options)
    mdata.obsm.pop("glmeiv_posterior", None)

    def repeated():
        gs.tl.target_test(mdata, n_jobs=1)
        return gs.get.targets(mdata), gs.get.posterior(mdata, *PAIRS[0])

    targets, posterior = repeated()
    for change in CHANGES.values():
        mdata["rna"].obs = mdata["rna"].obs.assign(**{name: change(values) for name, values in columns.items()})
        before = mdata["rna"].obs.copy()
        later_targets, later_posterior = repeated()
        pd.testing.assert_frame_equal(later_targets, targets)
        pd.testing.assert_series_equal(later_posterior, posterior)
        pd.testing.assert_frame_equal(mdata["rna"].obs, before)
    assert "stale" not in caplog.text
