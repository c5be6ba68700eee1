"""The paper's comparison of GLM-EIV with thresholding on the Xie screen, on the 23 pairs of its subset."""

import numpy as np

import glmeiv_sc as gs

mdata, options = gs.datasets.xie_2019(), {"covariates": ["batch", "p_mito"]}
gs.pp.qc(mdata, preset="paper", depth_quantiles=None, grna_depth_quantiles=None, min_detected=None, min_mean=None)
pairs = mdata.uns["pairs"]
gs.tl.glmeiv(mdata, pairs, **options)
gs.tl.glmeiv(mdata, pairs, grna_model="paper", size_factor="total", key_added="paper", **options)
gs.tl.thresholded_regression(mdata, pairs, threshold="bayes_dataset", key_added="threshold", **options)
tables = {key: gs.get.effects(mdata, key) for key in ("glmeiv", "paper", "threshold")}
print(f"The Bayes threshold is {mdata.uns['threshold']['targets']['threshold'].iloc[0]:.1f}.")
print(f"The guides' fold change is {tables['paper']['grna_fold_change'].mean():.0f} on average.")
for key, table in tables.items():
    covered, gap = (table["ci_low"] < 0) & (table["ci_high"] > 0), table["estimate"] - tables["threshold"]["estimate"]
    print(
        f"{key}: {covered.sum()} of {len(table)} intervals hold 1; folds from {table['fold_change'].min():.3f} to "
        f"{table['fold_change'].max():.3f}; width {(table['ci_high'] - table['ci_low']).mean():.4f}; "
        f"at most {np.abs(gap / table['std_error']).max():.2f} errors from thresholding"
    )
