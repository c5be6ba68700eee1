"""Responders and groups: accuracy in simulation, mock targets on Papalexi, and a comparison with pertpy's Mixscape.

Usage: python benchmarks/responders.py PART, which is `simulation [N]`, `mock [N]`, `groups [N]` or
`mixscape PEERS_PYTHON`.
"""

import logging
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import ONE_THREAD, load, timed
from genome_screen import Screen
from mudata import MuData
from screens.responders import N_TARGETS, SCENARIOS, grouped, simulate

import glmeiv_sc as gs

NT, TARGETS = "non-targeting", [f"T{k}" for k in range(N_TARGETS)]
FIRST_SEED = int(os.environ.get("FIRST_SEED", 100))


def f1(called, truth):
    return 2 * (called & truth).sum() / (called.sum() + truth.sum())


def one_replicate(options, seed):
    mdata, truth = simulate(np.random.default_rng(seed), **options)
    gs.tl.responders(mdata, covariates=["batch"])
    guides = gs.get.guide_efficacy(mdata)[: len(truth.shares)].assign(truth=truth.shares)
    gs.tl.glmeiv(mdata, "all", covariates=["batch"], key_added="ordinary")
    gs.tl.glmeiv(mdata, "all", covariates=["batch"], responders=True)
    pairs = gs.get.effects(mdata).assign(truth=truth.folds.ravel(), of_state=np.tile(truth.of_state, N_TARGETS))
    return guides, pairs.assign(ordinary=gs.get.effects(mdata, "ordinary")["z"])


def simulation(n_replicates="10"):
    rows = {}
    for name, (options, _) in SCENARIOS.items():
        seeds = range(FIRST_SEED, FIRST_SEED + int(n_replicates))
        guides, pairs = map(pd.concat, zip(*(one_replicate(options, seed) for seed in seeds), strict=True))
        split, nulls = guides.query("status == 'ok'"), pairs.query("truth == 1")
        real, error = pairs.query("truth != 1 and effect_in == 'responders'"), split["efficacy"] - split["truth"]
        rows[name] = {
            "split": len(split) / len(guides),
            "share bias": error.mean(),
            "mean error": error.abs().mean(),
            "within 0.1": (error.abs() <= 0.1).mean(),
            "share covered": split["truth"].between(split["ci_low"], split["ci_high"]).mean(),
            "coverage": real["truth"].between(real["fold_change_low"], real["fold_change_high"]).mean(),
            "slope": (real["estimate"] / np.log(real["truth"])).median(),
            "type I": (nulls["p_value"] < 0.05).mean(),
            "in state genes": (nulls.query("of_state")["p_value"] < 0.05).mean(),
            "ordinary type I": (nulls["ordinary"].abs() > 1.96).mean(),
            "z gain": (real["z"] / real["ordinary"]).median(),
        }
    print(pd.DataFrame(rows).T.round(3).to_string())


def mock(n_draws="100"):
    """Papalexi's control cells, dealt at random to four mock targets of two guides each and to the controls."""
    whole = load("papalexi")
    gs.tl.responders(whole, covariates=["bio_rep"])
    print(gs.get.table(whole, "responders").round(2).to_string())
    cells, clean = whole[whole.obs["responders"] == "control"].copy(), []
    cells["grna"].var["target"] = [*np.repeat(list("ABCD"), 2), *[NT] * (cells["grna"].n_vars - 8)]
    for seed in range(int(n_draws)):
        dealt = np.random.default_rng(seed).integers(16, size=cells.n_obs)
        cells.obs["mock"] = cells["grna"].var_names[dealt]
        gs.tl.responders(cells, calls="mock", targets=list("ABCD"), covariates=["bio_rep"])
        clean.append(not (cells.obs["responders"] == "responding").any())
    print(f"No mock target has a responder in {sum(clean)} of {len(clean)} draws.")


def groups(n_replicates="10"):
    for moi in ("low", "high"):
        tables = []
        for seed in range(FIRST_SEED, FIRST_SEED + int(n_replicates)):
            gs.tl.glmeiv(mdata := grouped(np.random.default_rng(seed), moi=moi), "all", groupby="condition")
            tables.append(gs.get.effects(mdata))
        table = pd.concat(tables).dropna(subset="p_difference")
        is_real = table["gene"].str[1:].astype(int) // 5 == table["target"].str[1:].astype(int)
        for name, rows in (("no effect", table[~is_real]), ("one effect", table[is_real])):
            shares = [f"{(rows['p_difference'] < level).mean():.4f} below {level}" for level in (0.05, 0.001)]
            print(f"MOI {moi}, {name} in all groups, {len(rows) // 3:,} pairs: p_difference is {', '.join(shares)}")
    for name, mdata, batch in (
        ("Papalexi", load("papalexi"), "bio_rep"),
        ("400 targets", Screen(400, 1000).mudata(), "batch"),
    ):

        def cost(mdata=mdata, batch=batch, **options):
            return timed(lambda: gs.tl.glmeiv(mdata, "all", covariates=[batch], n_jobs=1, **options), 3)[1]

        plain = cost()
        lanes = pd.factorize(mdata.obs[batch] if batch in mdata.obs else mdata["rna"].obs[batch])[0]
        for n in (2, 4, 8):
            kinds = {"mixed in every batch": np.random.default_rng(0).integers(n, size=mdata.n_obs)}
            for kind, group in (kinds | ({"in batches of their own": lanes % n} if lanes.max() >= n else {})).items():
                mdata.obs["group"] = group
                print(f"{name}: {n} groups {kind} cost {cost(groupby='group') / plain:.2f} times an ungrouped run.")


def both_methods(python, mdata, batch):
    """The cells with one target, each method's responders among them, and its core time. Both get our calls."""
    gs.pp.assign_grnas(mdata, covariates=[batch])
    target = mdata["grna"].obs["assigned_target"].astype(str)
    seconds = timed(lambda: gs.tl.responders(mdata, covariates=[batch], n_jobs=1), 3)[1]
    kept = (~target.isin(["none", "multiple"]) & (target.map(target.value_counts()) >= 10)).to_numpy()
    cells = mdata["rna"][kept].copy()
    cells.obs = pd.DataFrame({"target": target[kept], "batch": mdata.obs[batch][kept].astype(str)}).astype("category")
    with tempfile.TemporaryDirectory() as folder:
        cells.write_h5ad(source := Path(folder, "cells.h5ad"))
        command = [
            python,
            "-W",
            "ignore",
            Path(__file__).with_name("peer_mixscape.py"),
            source,
            Path(folder, "out.npz"),
        ]
        subprocess.run(command, check=True, env=os.environ | ONE_THREAD, stdout=subprocess.DEVNULL)
        with np.load(Path(folder, "out.npz")) as found:
            theirs, their_seconds = found["responding"], float(found["seconds"])
    ours = (mdata.obs["responders"] == "responding").to_numpy()[kept]
    return np.flatnonzero(kept), target[kept].to_numpy(), {"ours": (ours, seconds), "Mixscape": (theirs, their_seconds)}


def contrast(values, responding, is_control):
    """How much further the responders are from the controls than the rest are, along the carriers' mean shift."""
    carriers, controls = values[~is_control], values[is_control]
    carriers, controls = (
        (own - controls.mean(axis=0)) / controls.std(axis=0).clip(0.05) for own in (carriers, controls)
    )
    shift = carriers.mean(axis=0)
    shift *= np.abs(shift) > 3 * np.sqrt(1 / len(carriers) + 1 / len(controls))
    if not shift.any() or min(responding.sum(), (~responding).sum()) < 5:
        return np.nan, np.nan
    scores = carriers @ shift / (controls @ shift).std()
    return scores[responding].mean() - scores[~responding].mean(), np.corrcoef(scores, responding)[0, 1]


def mixscape(python):
    for name, (options, _) in SCENARIOS.items():
        if "moi" not in options:
            mdata, truth = simulate(np.random.default_rng(FIRST_SEED), **options)
            rows, _, found = both_methods(python, mdata, "batch")
            real = truth.responded[rows].any(axis=1)
            print(
                name,
                *(f"| {own}: F1 {f1(calls, real):.3f}, {time:.2f} s" for own, (calls, time) in found.items()),
                flush=True,
            )
    larger = simulate(np.random.default_rng(FIRST_SEED), n_changed=100, size=0.4, n_genes=4000, n_cells=12_000)[0]
    for name, mdata, batch in (("Papalexi", load("papalexi"), "bio_rep"), ("4,000 genes", larger, "batch")):
        print(name, *(f"| {own}: {time:.2f} s" for own, (_, time) in both_methods(python, mdata, batch)[2].items()))
    whole, table = load("papalexi"), []
    for half in (0, 1):
        shown = np.random.default_rng(0).permutation(whole["rna"].n_vars) % 2 == half
        mdata = MuData({"rna": whole["rna"][:, shown].copy(), "grna": whole["grna"].copy()})
        mdata.obs["bio_rep"] = whole.obs["bio_rep"]
        rows, target, found = both_methods(python, mdata, "bio_rep")
        hidden = whole["rna"].X[rows][:, ~shown].toarray()
        hidden = pd.DataFrame(
            np.log1p(hidden / hidden.sum(axis=1, keepdims=True).clip(1) * np.median(hidden.sum(axis=1)))
        )
        batch = whole.obs["bio_rep"].to_numpy()[rows]
        hidden = hidden.to_numpy() - hidden[target == NT].groupby(batch[target == NT]).mean().loc[batch].to_numpy()
        for name in sorted(set(target) - {NT}):
            own, row = np.isin(target, [name, NT]), {"half": half, "target": name}
            for method, (calls, _) in found.items():
                gap, correlation = contrast(hidden[own], calls[target == name], target[own] == NT)
                row |= {
                    f"{method} share": calls[target == name].mean(),
                    f"{method} gap": gap,
                    f"{method} r": correlation,
                }
            table.append(row)
    table = pd.DataFrame(table).query("`ours share` + `Mixscape share` > 0")
    print(table.round(2).to_string(), "\nWhere both split:", table.dropna().iloc[:, 2:].mean().round(3).to_dict())


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    {own.__name__: own for own in (simulation, mock, groups, mixscape)}[sys.argv[1]](*sys.argv[2:])
