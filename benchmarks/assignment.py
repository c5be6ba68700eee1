"""Guide assignment against the peers: accuracy in simulation, evidence on real screens, speed and memory.

Usage: python benchmarks/assignment.py PEERS_PYTHON [accuracy] [real] [speed] [million]
"""

import logging
import sys

import numpy as np
import pandas as pd
from anndata import AnnData
from common import load, peak_memory, run_peers, timed
from screens.guide_counts import PLAIN, SCENARIOS, f1, simulate_guides

import glmeiv_sc as gs

logging.disable(logging.WARNING)
PYTHON = sys.argv[1]
PEERS = ["fishash", "sceptre", "kaichi poisson_gauss", "kaichi poisson", "geomux"]
# These take half a minute a screen, so they see one seed of three scenarios.
SLOW_PEERS = ["kaichi neg_binomial", "pertpy"]
# The method was developed on the seeds 0 to 2.
SEEDS = (10, 11, 12)


def ours(data, **options):
    gs.pp.assign_grnas(data, n_jobs=1, **options)
    return (data if isinstance(data, AnnData) else data["grna"]).layers["assigned_guides"]


def bare(guides):
    return AnnData(guides.X, guides.obs[[]], guides.var[[]])


def accuracy():
    rows = []
    for seed in SEEDS:
        for base, change in SCENARIOS:
            guides = simulate_guides(*base, **change, seed=seed)
            truth, slow = (
                guides.layers["truth"],
                SLOW_PEERS * (seed == SEEDS[0] and not change and base in (PLAIN[0], PLAIN[1], PLAIN[4])),
            )
            calls = {method: ours(guides, method=method) for method in ("pooled", "mixture")}
            calls |= {name: own for name, (own, _) in run_peers(PYTHON, PEERS + slow, bare(guides)).items()}
            row = {name: f1(own, truth) for name, own in calls.items()}
            row["margin"] = row["pooled"] - max(row[name] for name in PEERS + slow)
            row["best threshold"] = max(f1(guides.X >= count, truth) for count in range(1, 16))  # noqa: SIM300
            strict = ours(guides, method="pooled", fdr=0.05)
            row["false share at 0.05"] = 1 - strict.multiply(truth).sum() / strict.sum()
            rows.append({"scenario": f"{', '.join(map(str, base))} {change or ''}", **row})
            print(
                seed,
                {name: value if name == "scenario" else round(float(value), 4) for name, value in rows[-1].items()},
                flush=True,
            )
    groups = pd.DataFrame(rows).groupby("scenario", sort=False)
    worst = {"least margin": groups["margin"].min(), "most false": groups["false share at 0.05"].max()}
    print(groups.mean().assign(**worst).round(4).to_string())


def knock_down(mdata, pairs, covariate, cells_of):
    """Observed over expected UMIs of the targets' own genes in the cells that `cells_of` picks, with its error."""
    rna, observed, expected = mdata["rna"], [], []
    depth = (
        rna.obs["library_size"] if "library_size" in rna.obs else pd.Series(np.ravel(rna.X.sum(axis=1)), rna.obs_names)
    )
    for gene, target in pairs[["gene", "target"]].to_numpy():
        y, own = (
            pd.Series(rna[:, gene].X.toarray()[:, 0], rna.obs_names),
            (mdata["grna"].var["target"] == target).to_numpy(),
        )
        clean, batch = np.ravel(mdata["grna"].X[:, own].sum(axis=1)) == 0, mdata.obs[covariate]
        rate = (y * clean).groupby(batch, observed=True).transform("sum") / (depth * clean).groupby(
            batch, observed=True
        ).transform("sum")
        # Each gene is scaled by its mean, so that a highly expressed one does not speak for all.
        observed += list(y[cells_of(own)] / y.mean())
        expected += list((rate * depth)[cells_of(own)] / y.mean())
    if not observed:
        return "no cells"
    ratio = np.sum(observed) / np.sum(expected)
    error = np.sqrt(np.sum((np.array(observed) - ratio * np.array(expected)) ** 2)) / np.sum(expected)
    return f"{ratio:.2f} ± {error:.2f} ({len(observed)})"


def real():
    for name, covariate in (("papalexi", "bio_rep"), ("gasperini", "batch")):
        mdata = load(name)
        pairs = mdata.uns["pairs"].query("type == 'positive_control'")
        calls = {method: ours(mdata, method=method, covariates=[covariate]) for method in ("pooled", "mixture")}
        if name == "papalexi":
            # The peers take no library size, which the Gasperini subset needs.
            calls["25% rule"] = ours(mdata, method="fraction")
            calls |= {
                peer: own for peer, (own, _) in run_peers(PYTHON, [*PEERS, "pertpy"], bare(mdata["grna"])).items()
            }
        rows = {}
        for method, own in calls.items():

            def pick(first, second, theirs=own, pooled=calls["pooled"]):
                return lambda guides: (
                    ((pooled[:, guides].getnnz(1) > 0) == first) & ((theirs[:, guides].getnnz(1) > 0) == second)
                )

            choices = {"both": pick(True, True), "pooled only": pick(True, False), "other only": pick(False, True)}
            rows[method] = {label: knock_down(mdata, pairs, covariate, cells_of) for label, cells_of in choices.items()}
            rows[method]["F1 against the rule"] = f1(own, calls["25% rule"]) if "25% rule" in calls else np.nan
        print(name, pd.DataFrame(rows).T.to_string(), sep="\n")


def speed():
    names = ["fishash", "kaichi poisson_gauss", "kaichi poisson"]
    for base in PLAIN:
        guides = simulate_guides(*base)
        ours(guides)
        theirs = {name: round(seconds, 2) for name, (_, seconds) in run_peers(PYTHON, names, bare(guides)).items()}
        seconds = timed(lambda data=guides: ours(data, method="pooled"), 3)[0]
        print(base, f"pooled {seconds:.2f} s;", theirs, f"{min(theirs.values()) / seconds:.1f} times the fastest")


def million():
    ours(simulate_guides(*PLAIN[0]))
    guides = simulate_guides(20_000, 0.3, 100, 4, 0.75, n_cells=1_000_000)
    with peak_memory() as memory:
        seconds = timed(lambda: ours(guides, method="pooled"))[0]
    score = f1(guides.layers["assigned_guides"], guides.layers["truth"])
    print(f"{guides.X.nnz:,} counts in {seconds:.1f} s, {memory['added']:.2f} GB above the input; F1 {score:.3f}")


for part in sys.argv[2:] or ["accuracy", "real", "speed", "million"]:
    globals()[part]()
