"""Negative and positive controls of both real screens, under each way of computing errors.

Where errors follow the control guides, a guide's own z has no say in its gene's scatter. The last screen is
simulated with clones, so that cells of one guide resemble each other as in a screen that is miscalibrated.

Usage: python benchmarks/calibration.py [agreement] [paper]. The arguments add the default against its fit without
shortcuts, and the same for the paper's model.
"""

import logging
import sys

import numpy as np
import pandas as pd
from common import COVARIATES, all_pairs, load
from scipy import sparse, stats

import glmeiv_sc as gs

logging.disable(logging.WARNING)


def clonal_screen():
    """Each guide's cells come from 20 clones, whose expression differs by a spread that varies between genes."""
    mdata = gs.datasets.simulate_screen(n_cells=20_000, n_genes=200, n_targets=10, n_controls=30, moi="low")
    rng, counts = np.random.default_rng(0), mdata["rna"].X.toarray()
    clones = np.ravel(mdata["grna"].layers["truth"].argmax(axis=1)) * 20 + rng.integers(20, size=mdata.n_obs)
    shifts = rng.normal(0, 1, (clones.max() + 1, counts.shape[1])) * rng.gamma(3, 0.03, counts.shape[1])
    mdata["rna"].X = sparse.csr_matrix(rng.binomial(counts.astype(int), np.minimum(0.5 * np.exp(shifts[clones]), 1)))
    return mdata


def judge(mdata, covariates, **options):
    rna, positive = mdata["rna"], mdata.uns["pairs"].query("type == 'positive_control'")[["gene", "target"]]
    genes = rna.var_names[rna.X.getnnz(axis=0) > 0.1 * rna.n_obs]
    pairs = pd.concat([gs.pp.negative_control_pairs(mdata, genes=genes), positive.assign(type="positive")])
    gs.tl.glmeiv(mdata, pairs, covariates=covariates, **options)
    null, hits = (rows for _, rows in gs.get.effects(mdata).groupby("type"))
    null = null.dropna(subset="z")
    return {
        "pairs": len(null),
        "coverage": ((null["ci_low"] <= 0) & (null["ci_high"] >= 0)).mean(),
        "largest |z|": null["z"].abs().max(),
        "discoveries at 0.1": (stats.false_discovery_control(null["p_value"]) < 0.1).sum(),
        "positives at 0.05": f"{(stats.false_discovery_control(hits['p_value']) < 0.05).sum()} of {len(hits)}",
    }


def agreement(mdata, covariates, model):
    """The share of unflagged pairs whose estimate is within 0.05 errors of the same model's without shortcuts.

    The largest gap and the statuses follow.
    """
    tables = []
    for exact in (False, True):
        gs.tl.glmeiv(
            mdata, all_pairs(mdata), covariates=covariates, exact=exact, size_factor="robust", grna_model=model
        )
        tables.append(gs.get.effects(mdata))
    gap = (tables[0]["estimate"] - tables[1]["estimate"]).abs() / tables[1]["std_error"]
    gap = gap[tables[0]["status"] == "ok"]
    return (gap < 0.05).mean(), gap.max(), tables[0]["status"].value_counts().to_dict()


SETTINGS = {
    "default": {},
    "calibrate=False": {"calibrate": False},
    'se="sandwich"': {"se": "sandwich"},
    'grna_model="paper"': {"grna_model": "paper"},
    'control="complement"': {"control": "complement"},
}
screens = {name: (load(name), covariates) for name, covariates in COVARIATES.items()}
screens["clonal"] = clonal_screen(), ["batch", "p_mito"]
rows = {
    (name, label): judge(*screen, **options) for name, screen in screens.items() for label, options in SETTINGS.items()
}
print(pd.DataFrame.from_dict(rows, orient="index").round(3))
for name in COVARIATES if "agreement" in sys.argv else ():
    for model in ("pooled", "paper") if "paper" in sys.argv else ("pooled",):
        print(f"{name}, {model}: against exact", *agreement(*screens[name], model))
