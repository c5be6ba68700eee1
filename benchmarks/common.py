"""What the benchmarks share: the unit S, timing, and the real screens' pairs."""

import ctypes
import gc
import os
import re
import subprocess
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import sparse
from threadpoolctl import threadpool_limits

import glmeiv_sc as gs

warnings.filterwarnings("ignore", "From 0.4 .update")
pd.set_option("display.width", 200, "display.max_columns", 30, "display.max_rows", 500)

ONE_THREAD = {f"{name}_THREADS": "1" for name in ("OMP_NUM", "OPENBLAS_NUM", "NUMBA_NUM", "RAYON_NUM", "POLARS_MAX")}
ONE_THREAD["JAX_PLATFORMS"] = "cpu"
COVARIATES = {"gasperini": ["batch", "p_mito"], "papalexi": ["bio_rep"]}


def load(name):
    return {"gasperini": gs.datasets.gasperini_2019, "papalexi": gs.datasets.papalexi_2021}[name]()


def all_pairs(mdata):
    """Every gene against every target and every non-targeting guide."""
    return pd.concat([gs.pp.trans_pairs(mdata), gs.pp.negative_control_pairs(mdata)], ignore_index=True)


def timed(function, repeats=1):
    """The median wall time and core time of a call, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter(), time.process_time()
        function()
        times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
    return tuple(np.median(times, axis=0))


@contextmanager
def peak_memory():
    """Yields a dict that gets the peak resident memory, and its rise over the start, in GB. Linux only."""

    def read(field):
        return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9

    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    memory, before = {}, read("VmRSS")
    yield memory
    memory.update(peak=read("VmHWM"), added=read("VmHWM") - before)


def run_peers(python, names, guides):
    """Each peer's calls and its time in seconds, on one thread, from the interpreter that has the peers."""
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "counts.h5ad"), Path(folder, "calls.npz")
        guides.write_h5ad(source)
        command = [python, "-W", "ignore", Path(__file__).with_name("peers.py"), source, output, *names]
        subprocess.run(command, check=True, env=os.environ | ONE_THREAD, stdout=subprocess.DEVNULL)
        with np.load(output) as found:
            calls = {
                name: sparse.csr_matrix((np.ones(found[name].shape[1]), tuple(found[name])), guides.shape)
                for name in names
            }
            return {name: (calls[name], float(found[f"{name} seconds"])) for name in names}


def unit_s(mdata, gene, target, covariates, nb_size):
    """S: the core time of one statsmodels negative binomial GLM of a gene on thresholded guide counts."""
    rna, grna = mdata["rna"], mdata["grna"]
    y = rna[:, gene].X.toarray()[:, 0]
    called = np.asarray(grna[:, grna.var["target"] == target].X.sum(axis=1))[:, 0]
    design = pd.get_dummies(mdata.obs[covariates], drop_first=True).assign(
        called=called >= np.quantile(called, 0.98).clip(3)
    )
    design = sm.add_constant(design.to_numpy(float))
    depth = rna.obs["library_size"].to_numpy() if "library_size" in rna.obs else np.asarray(rna.X.sum(axis=1))[:, 0]
    family = sm.families.NegativeBinomial(alpha=1 / nb_size)
    with threadpool_limits(1):
        return timed(lambda: sm.GLM(y, design, family, offset=np.log(depth)).fit().bse, 7)[1]
