"""`tl.compare_assignments`: how far its precision and recall are from the truth, and what it costs.

Usage: python benchmarks/compare_assignments.py [accuracy] [speed]
"""

import logging
import sys
from functools import partial

import numpy as np
import pandas as pd
from common import load, timed
from scipy import sparse
from screens.guide_counts import PLAIN, SCENARIOS, simulate_guides

import glmeiv_sc as gs

logging.disable(logging.WARNING)
ONE = {"n_jobs": 1, "progress": False}
N_CELLS = 10_000
SEED = 10


def with_debris(guides, rng):
    """A fifth of the cells get a quarter of another cell's guide UMIs."""
    debris = sparse.diags((rng.random(guides.n_obs) < 0.2) * 1.0) @ guides.X[rng.permutation(guides.n_obs)]
    debris.data = rng.binomial(debris.data.astype(int), 0.25)
    return guides.X + debris


def with_jackpots(guides, rng):
    """One noise count in a hundred is multiplied by 20, as by an early error in the PCR."""
    noise = guides.X - guides.X.multiply(guides.layers["truth"])
    noise.data *= 19 * (rng.random(noise.nnz) < 0.01)
    return guides.X + noise


def with_silenced_guides(guides, rng):
    """A fifth of the carried guides keep a fiftieth of their UMIs."""
    lost = guides.X.multiply(guides.layers["truth"]).tocsr()
    lost.data = rng.binomial(lost.data.astype(int), 0.98 * (rng.random(lost.nnz) < 0.2))
    return guides.X - lost


def screens():
    for base, change in SCENARIOS:
        yield f"{base} {change or ''}", simulate_guides(*base, **change, n_cells=N_CELLS, seed=SEED)
    for spoil in (with_debris, with_jackpots, with_silenced_guides):
        guides = simulate_guides(*PLAIN[0], size=5, n_cells=N_CELLS, seed=SEED)
        guides.X = sparse.csr_matrix(spoil(guides, np.random.default_rng(SEED)), dtype=np.float32)
        guides.X.eliminate_zeros()
        yield spoil.__name__, guides


def accuracy():
    """Each figure is the estimate less the truth. `favour` is what that adds to pooled's lead in F1, at the most."""
    rows = {}
    for name, guides in screens():
        calls = {f"{count} UMIs": guides.X >= count for count in (2, 5, 10)}  # noqa: SIM300
        for method in ("pooled", "fraction", "max"):
            calls[method] = gs.pp.assign_grnas(guides, method=method, copy=True, **ONE).layers["assigned_guides"]
        gs.tl.compare_assignments(guides, methods=[], calls=calls, **ONE)
        estimated = gs.get.table(guides, "compare_assignments").set_index("method")[["precision", "recall"]]
        truth = guides.layers["truth"]
        n_true = pd.Series({method: own.multiply(truth).sum() for method, own in calls.items()})
        true = pd.DataFrame(
            {"precision": n_true / [own.sum() for own in calls.values()], "recall": n_true / truth.sum()}
        )
        errors = estimated - true
        f1_error = 2 / (1 / estimated).sum(axis=1) - 2 / (1 / true).sum(axis=1)
        rows[name] = {
            **errors.loc["pooled"].add_prefix("pooled "),
            **errors.abs().max().add_prefix("worst "),
            "favour": f1_error["pooled"] - f1_error.drop("pooled").min(),
        }
    print(pd.DataFrame(rows).T.round(3).to_string())


def speed():
    mdata = load("papalexi")
    pairs = gs.pp.positive_control_pairs(mdata)

    def one(method):
        gs.pp.assign_grnas(mdata, method=method, **ONE)
        gs.tl.assigned_regression(mdata, pairs, **ONE)

    compare = partial(gs.tl.compare_assignments, mdata, calls={}, **ONE)
    # The first runs load the kernels.
    compare()
    one("max")
    seconds = {
        method: timed(partial(one, method))[1] for method in ("pooled", "mixture", "threshold", "fraction", "max")
    }
    together = timed(compare)[1]
    print(gs.get.table(mdata, "compare_assignments").round(3).to_string())
    print("Core seconds with the regression:", {method: round(float(own), 2) for method, own in seconds.items()})
    print(f"All five: {together:.2f}, which is {together / max(seconds.values()):.2f} times the slowest")


for part in sys.argv[1:] or ["accuracy", "speed"]:
    globals()[part]()
