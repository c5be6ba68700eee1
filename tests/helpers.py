"""Simulated pairs, and an oracle for the likelihood that shares no code with the package."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import pyplot as plt
from mudata import MuData
from scipy import sparse, stats
from scipy.special import expit

import glmeiv_sc as gs

COVARIATES = ["batch", "p_mito"]


#: These differ between listed pairs and `"all"`, which have other families.
ADJUSTED = ["adj_p_value", "adj_family", "adj_weight"]


def simulate_pair(seed, *, n=8000, pi=0.05, fold=0.5, grna_fold=50.0, mean=8.0, background=0.5, size=10.0):
    rng = np.random.default_rng(seed)
    perturbed, batch = rng.random(n) < pi, rng.integers(2, size=n)
    depth, grna_depth = np.round(rng.lognormal(9, 0.3, n)), np.round(rng.lognormal(6.5, 0.3, n))
    gene_mean = mean * depth / np.exp(9) * 0.9**batch * fold**perturbed
    grna_mean = background * grna_depth / np.exp(6.5) * 1.1**batch * grna_fold**perturbed
    return pd.DataFrame(
        {
            "gene": rng.poisson(gene_mean * rng.gamma(size, 1 / size, n)),
            "grna": rng.poisson(grna_mean),
            "gene_depth": depth,
            "grna_depth": grna_depth,
            "batch": batch,
            "perturbed": perturbed,
        }
    )


def covariates_of(pair):
    return [name for name in COVARIATES if name in pair]


def fit_arrays(pair, **options):
    offsets = {"offset": np.log(pair["gene_depth"]), "proxy_offset": np.log(pair["grna_depth"])}
    return gs.model.fit(pair["gene"], pair["grna"], covariates=pair[covariates_of(pair)], **offsets, **options)


def as_screen(pair):
    """A MuData of the gene `g` and the target `t`."""
    cells = pd.Index([f"c{k}" for k in range(len(pair))])

    def modality(name, var):
        obs = pd.DataFrame({"library_size": pair[f"{name}_depth"].to_numpy()}, cells)
        return AnnData(sparse.csr_matrix(pair[[name]].to_numpy(float)), obs, var)

    guides = pd.DataFrame({"target": ["t"]}, ["guide"])
    mdata = MuData({"rna": modality("gene", pd.DataFrame(index=["g"])), "grna": modality("grna", guides)})
    for name in covariates_of(pair):
        mdata.obs[name] = pair[name].to_numpy()
    return mdata


def fit_screen(pair, tool=None, **options):
    """The one row that a tool gives for a simulated pair."""
    mdata = as_screen(pair)
    (tool or gs.tl.glmeiv)(mdata, [("g", "t")], covariates=covariates_of(pair), key_added="fit", **options)
    return gs.get.effects(mdata, "fit").iloc[0]


def effects(mdata, pairs=None, tool=None, **options):
    options = {"covariates": COVARIATES, **options}
    (tool or gs.tl.glmeiv)(mdata, mdata.uns["pairs"] if pairs is None else pairs, key_added="fit", **options)
    return gs.get.effects(mdata, "fit")


def rebuild(mdata, **modalities):
    """The screen with some modalities replaced, and its cell annotations kept by name."""
    new = MuData({**{name: adata.copy() for name, adata in mdata.mod.items()}, **modalities})
    for name in COVARIATES:
        new.obs[name] = mdata.obs[name].reindex(new.obs_names)
    new.uns["pairs"] = mdata.uns["pairs"]
    return new


def assert_same_effects(left, right, tolerance=1e-6):
    assert list(left["status"]) == list(right["status"])
    assert left["estimate"].notna().any()
    for name in ("estimate", "std_error", "n_cells"):
        np.testing.assert_allclose(left[name], right[name], rtol=tolerance, atol=tolerance)


def nb_logpmf(y, mean, log_size):
    return stats.nbinom.logpmf(y, np.exp(log_size), np.exp(log_size) / (np.exp(log_size) + mean))


def oracle(values, sides, covariates):
    """The mixture's log-likelihood. `sides` maps a name to (y, offset, log density of y, predictor, dispersion)."""
    components = []
    for perturbed in (0, 1):
        total = np.log(expit(values["logit_pi"] * (2 * perturbed - 1)))
        for side, (y, offset, log_density) in sides.items():
            predictor = offset + values[f"{side}:intercept"] + perturbed * values[f"{side}:effect"]
            predictor = predictor + sum(values[f"{side}:{name}"] * covariates[name].to_numpy() for name in covariates)
            dispersion = values.get(f"{side}:log_size", values.get(f"{side}:log_variance"))
            total = total + log_density(y, predictor, dispersion)
        components.append(total)
    return np.logaddexp(*components)


def drawn(ax):
    """Every number that a figure shows."""
    parts = [line.get_xydata() for line in ax.lines] + [image.get_array() for image in ax.images]
    parts += [own.get_offsets() for own in ax.collections]
    parts += [path.vertices for own in ax.collections for path in own.get_paths()]
    parts += [patch.get_patch_transform().transform(patch.get_path().vertices) for patch in ax.patches]
    plt.close(ax.figure)
    return np.concatenate([[], *(np.ma.filled(np.ma.ravel(part), np.nan) for part in parts)])


def assert_same_figure(plot, one, other):
    np.testing.assert_allclose(drawn(plot(one)), drawn(plot(other)), rtol=1e-4, atol=1e-6)


@contextmanager
def only_read(folder):
    """A run that fits any chunk saves it, so one that leaves the folder alone has read them all."""
    before = {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*.npz")}
    assert before
    yield
    assert {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*.npz")} == before


def fit_effects(mdata, pairs, **options):
    gs.tl.glmeiv(mdata, pairs, **options)
    return gs.get.effects(mdata)


def coverage(table, truth=0.0):
    return ((table["ci_low"] < truth) & (truth < table["ci_high"])).mean()


def of_vectors(rng, vectors, n_guides, n_cells, p=None):
    """Cells × guides, for cells that each get one of the vectors."""
    return np.array([np.isin(np.arange(n_guides), own) for own in vectors])[rng.choice(len(vectors), n_cells, p=p)]


def with_genes(mdata, counts):
    rna = mdata["rna"].copy()
    rna.X = sparse.csr_matrix(counts)
    return rebuild(mdata, rna=rna)


def run_python(script, **environment):
    command = [sys.executable, "-c", script]
    return subprocess.run(
        command, capture_output=True, text=True, env=os.environ | environment, timeout=300, check=True
    )
