"""Every method's numbers on small simulated screens, so that a change which should move none can show that it does not.

`PYTHONPATH=benchmarks python tests/golden.py` records them anew. Do that only with a change in the statistics.
"""

import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from screens.ordinary import NT, build, single
from screens.responders import grouped, simulate

import glmeiv_sc as gs

RECORD = Path(__file__).with_name("data") / "golden.npz"
#: A longer table is recorded at this many evenly spaced rows.
MOST_ROWS = 120


@cache
def _screen(kind):
    rng = np.random.default_rng(0)
    if kind in ("low", "high"):
        return gs.datasets.simulate_screen(n_cells=2500, n_genes=40, n_targets=6, n_controls=4, moi=kind)
    if kind == "groups":
        return grouped(rng, n_cells=4000, n_genes=60)
    if kind == "responders":
        return simulate(rng, n_genes=120, n_cells=3000)[0]
    if kind == "doubles":
        vectors = np.array([[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [1, 1, 0, 0, 0], *np.eye(5)[2:]], bool)
        folds = {(0, "A"): 0.5, (1, "B"): 0.3}
        return build(rng, vectors[rng.integers(6, size=3000)], ["A", "B", "C", NT, NT], folds, n_genes=40)
    # Clones, an odd control guide, rare genes, and a target that shrinks its cells.
    carried = single(rng, 4000, 18)
    levels = rng.lognormal(0, 0.07, (18, 80)) * np.geomspace(8, 0.002, 80)
    levels[-1, :6] *= 2.5
    levels[:2] *= 0.6
    levels[2:4, :20] *= 0.4
    targets = [f"T{guide // 2}" for guide in range(12)] + [NT] * 6
    mdata = build(rng, carried, targets, {}, means=levels[carried.argmax(axis=1)], n_genes=80)
    mdata.obs["score"] = rng.normal(carried[:, 0] * 0.5)
    return mdata


def _listed(mdata):
    targets = mdata["grna"].var["target"].unique()[:3]
    genes = mdata["rna"].var_names[[0, 1, 2, 5, -1]]
    return [(gene, target) for target in targets for gene in genes]


def _fit(kind, is_listed, tool="glmeiv", **options):
    mdata = _screen(kind).copy()
    if tool == "assigned_regression":
        gs.pp.assign_grnas(mdata)
    pairs = _listed(mdata) if is_listed else "all"
    getattr(gs.tl, tool)(mdata, pairs, key_added="glmeiv", **options)
    tables = {"effects": gs.get.effects(mdata), "targets": gs.get.targets(mdata)}
    if is_listed:
        tables["coefficients"] = gs.get.coefficients(mdata)
    if tool == "glmeiv":
        tables["posterior"] = gs.get.posterior(mdata, *_listed(mdata)[0]).sort_values().tail(600).to_frame("posterior")
    return tables


def _assignment(kind, **options):
    mdata = _screen(kind).copy()
    gs.pp.assign_grnas(mdata, **options)
    return {"calls": gs.get.assignments(mdata), "guides": gs.get.guides(mdata)}


def _findings(kind):
    mdata = _screen(kind).copy()
    mdata.obs["state"] = np.where(np.ravel(mdata["rna"].X[:, 0].toarray()) > 5, "on", "off")
    gs.tl.glmeiv(mdata, "all")
    gs.tl.target_test(mdata)
    gs.tl.shrink(mdata)
    gs.tl.target_similarity(mdata)
    gs.tl.guide_agreement(mdata)
    gs.tl.calibration_check(mdata)
    gs.tl.power(mdata)
    gs.tl.phenotypes(mdata, ["state"])
    readers = "effects", "targets", "target_similarity", "guide_agreement", "power", "phenotypes", "profiles"
    tables = {name: getattr(gs.get, name)(mdata) for name in readers}
    return tables | {"calibration": gs.get.table(mdata, "calibration_check")}


def _responders():
    mdata = _screen("responders").copy()
    gs.tl.responders(mdata)
    return {"cells": gs.get.responders(mdata), "guides": gs.get.guide_efficacy(mdata)}


def _interactions():
    mdata = _screen("doubles").copy()
    gs.tl.interactions(mdata)
    return {"pairs": gs.get.interactions(mdata), "summary": gs.get.interactions(mdata, summary=True)}


def _background():
    mdata = _screen("high").copy()
    pairs = _listed(mdata)[:2]
    gs.pp.assign_grnas(mdata)
    gs.tl.contamination(mdata, pairs, levels=(0, 0.2), n_rep=2)
    gs.tl.threshold_sensitivity(mdata, pairs, thresholds=(1, 5))
    gs.tl.background_diagnostic(mdata)
    gs.tl.assignment_metrics(mdata)
    keys = "contamination", "threshold_sensitivity", "background_diagnostic", "assignment_metrics"
    return {key: gs.get.table(mdata, key) for key in keys}


_FITS = {
    "low MOI": ("low", {}),
    "high MOI": ("high", {}),
    "nuisances": ("nuisances", {}),
    "groups": ("groups", {"groupby": "condition"}),
    "replicates": ("groups", {"replicate": "condition"}),
    "replicates in groups": ("groups", {"replicate": "condition", "groupby": "batch"}),
    "responders": ("responders", {"responders": True}),
    "sandwich": ("low", {"se": "sandwich", "family": "poisson", "alternative": "less"}),
    "paper": ("high", {"grna_model": "paper"}),
    "paper in groups": ("low", {"grna_model": "paper", "groupby": "batch", "calibrate": True}),
    "thresholded": ("high", {"tool": "thresholded_regression"}),
    "assigned": ("low", {"tool": "assigned_regression"}),
    "assigned and balanced": ("low", {"tool": "assigned_regression", "size_factor": "robust"}),
}
CASES = {
    f"{name}, {'listed' if is_listed else 'all'}": partial(_fit, kind, is_listed, **options)
    for name, (kind, options) in _FITS.items()
    for is_listed in (True, False)
}
CASES |= {
    "exact, listed": partial(_fit, "high", True, exact=True),
    "pooled calls": partial(_assignment, "low"),
    "mixture calls": partial(_assignment, "high", method="mixture"),
    "findings at low MOI": partial(_findings, "nuisances"),
    "findings at high MOI": partial(_findings, "high"),
    "responding cells": _responders,
    "interactions": _interactions,
    "background": _background,
}


def numbers(case):
    """The case's numeric columns and statuses, by name."""
    found = {}
    for table_name, table in CASES[case]().items():
        table = pd.DataFrame(table)
        rows = table.iloc[:: len(table) // MOST_ROWS + 1]
        numeric = rows.select_dtypes(["number", "bool"])
        found[f"{case}: {table_name}: columns"] = np.array(numeric.columns, str)
        found[f"{case}: {table_name}: values"] = numeric.to_numpy(np.float32, na_value=np.nan)
        if "status" in rows:
            found[f"{case}: {table_name}: status"] = rows["status"].to_numpy(str)
    return found


if __name__ == "__main__":
    recorded = {name: values for case in CASES for name, values in numbers(case).items()}
    np.savez_compressed(sys.argv[1] if len(sys.argv) > 1 else RECORD, **recorded)
