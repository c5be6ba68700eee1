"""Bias and coverage of the default, beside a regression on its own hard calls and beside the paper's model.

Usage: python benchmarks/rivals.py [REPLICATES] [FIRST_SEED] [NAME ...]
Bias is the mean error of the log fold change. "Behind" is how many Monte Carlo errors the default is worse than the
better rival: in absolute bias, and in how far coverage falls short of 0.95.
"""

import logging
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from screens.guide_counts import SCENARIOS, simulate_guides
from screens.ordinary import CASES, pairs_of, to_mudata

import glmeiv_sc as gs
from glmeiv_sc.studies._designs import Point, simulate

logging.disable(logging.WARNING)
warnings.simplefilter("ignore")


def scenario(base, change, rng):
    """An assignment scenario, in which each of 20 guides with at least 30 cells cuts a gene of 5 UMIs to 0.3."""
    guides = simulate_guides(*base, **change, seed=rng.integers(2**32))
    truth, depth = guides.layers["truth"], rng.lognormal(0, 0.3, (guides.n_obs, 1))
    chosen = rng.permutation(np.flatnonzero(truth.getnnz(axis=0) >= 30))[:20]
    means = 5 * depth * np.where(truth[:, chosen].toarray(), 0.3, 1.0)
    mdata = to_mudata(rng.poisson(means * rng.gamma(8, 1 / 8, means.shape)), guides.X, guides.var_names)
    mdata["rna"].obs["library_size"] = np.round(10_000 * depth[:, 0])
    return mdata, pairs_of({(j, f"g{guide}"): 0.3 for j, guide in enumerate(chosen)}), {}


def study_1(fold, rng):
    data = simulate(Point("", fold, grna_effect=np.log(fold)), 50_000, rng)
    mdata = to_mudata(data.gene[:, None], data.grna[:, None], ["T0"])
    for mod, model in (("rna", data.gene_model), ("grna", data.grna_model)):
        mdata[mod].obs["library_size"] = np.round(np.exp(model["offset"]))
    mdata.obs["batch"] = data.covariates
    return mdata, pairs_of({(0, "T0"): 0.25}), {"covariates": ["batch"]}


#: Each with how many times the replicates it gets, since some have a single pair.
SETTINGS = {
    f"{', '.join(map(str, base))} {change or ''}": (partial(scenario, base, change), 1) for base, change in SCENARIOS
}
SETTINGS |= {f"study 1, {fold:g}": (partial(study_1, fold), 5) for fold in np.linspace(1, 4, 7)}
SINGLE = ("guide_subset", "one_guide_library", "gene_subset", "one_extreme_cell", "combinatorial_library")
SETTINGS |= {case.__name__: (case, 5 if case.__name__ in SINGLE else 1) for case in CASES}


def replicate(name, seed):
    mdata, pairs, options = SETTINGS[name][0](np.random.default_rng([seed, *name.encode()]))
    options, rows = options | {"n_jobs": 1, "key_added": "fit"}, []
    gs.pp.assign_grnas(mdata, covariates=options.get("covariates"), n_jobs=1)
    paper = partial(gs.tl.glmeiv, grna_model="paper", size_factor="total")
    for method, tool in (("default", gs.tl.glmeiv), ("calls", gs.tl.assigned_regression), ("paper", paper)):
        tool(mdata, pairs, **options)
        table = gs.get.effects(mdata, "fit").dropna(subset="estimate")
        truth, model = np.log(table["truth"]), mdata.uns["fit"]["params"].get("grna_model")
        covered = (table["ci_low"] <= truth) & (truth <= table["ci_high"])
        rows.append(
            (name, seed, method, model == "paper", (table["estimate"] - truth).mean(), covered.mean(), len(table))
        )
    return rows


def judge(rows):
    """Errors come from the spread between replicates, since the pairs of one screen share its controls and calls."""
    error, covered = (rows.pivot(index="seed", columns="method", values=name) for name in ("error", "covered"))
    rivals = [name for name in ("calls", "paper") if error[name].notna().mean() > 0.5]
    bias, shortfall = error.mean().abs(), (0.95 - covered.mean()).clip(lower=0)
    behind = {
        "bias behind": max((bias["default"] - bias[r]) / np.hypot(*error[["default", r]].sem()) for r in rivals),
        "coverage behind": max(
            (shortfall["default"] - shortfall[r]) / (np.hypot(*covered[["default", r]].sem()) or 1) for r in rivals
        ),
    }
    own = rows[rows["method"] == "default"]
    summary = {"pairs": own["pairs"].sum(), "took paper": own["is_paper"].mean()}
    return pd.Series(
        summary | dict(error.mean().add_prefix("bias ")) | dict(covered.mean().add_prefix("cover ")) | behind
    )


if __name__ == "__main__":
    n_rep, first = (int(sys.argv[k]) if len(sys.argv) > k else usual for k, usual in ((1, 20), (2, 100)))
    names = [name for name in SETTINGS if not sys.argv[3:] or any(part in name for part in sys.argv[3:])]
    jobs = [(name, first + k) for name in names for k in range(n_rep * SETTINGS[name][1])]
    with ProcessPoolExecutor() as pool:
        found = [row for rows in pool.map(replicate, *zip(*jobs, strict=True)) for row in rows]
    table = pd.DataFrame(found, columns=["setting", "seed", "method", "is_paper", "error", "covered", "pairs"])
    summary = table.groupby("setting", sort=False).apply(judge, include_groups=False)
    print(summary.round(3).to_string())
    print("Mean coverage:", summary.filter(like="cover ").mean().round(3).to_dict())
