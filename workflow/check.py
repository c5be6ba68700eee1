"""Runs the workflow on a simulated screen, with a failure on the way, and compares its table with a single run's.

Usage: python workflow/check.py FOLDER [SNAKEMAKE FLAGS]. With flags, such as a profile, no failure is staged.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import glmeiv_sc as gs

folder, flags = Path(sys.argv[1]), sys.argv[2:]
folder.mkdir(parents=True, exist_ok=True)
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
mdata = gs.datasets.simulate_screen(n_cells=6000, n_genes=int(os.environ.get("N_GENES", 60)), moi="low")
# Cells without gene UMIs take no part in a fit, which must not keep the shards from reusing the guide model.
mdata["rna"].X = mdata["rna"].X.multiply(np.arange(6000)[:, None] >= 5).tocsr()
del mdata["rna"].obs["library_size"]
gs.io.write(mdata, folder / "my screen.h5mu")
config = {"screen": "my screen.h5mu", "covariates": ["batch", "p_mito"], "shards": 2, "threads": 1, "memory_mb": 2000}
(folder / "config.json").write_text(json.dumps(config))


def snakemake(**variables):
    snakefile = Path(__file__).resolve().with_name("Snakefile")
    command = ["snakemake", "--snakefile", snakefile, "--configfile", "config.json", *(flags or ["--cores", "2", "-k"])]
    return subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=not flags, text=True)


results = folder / "results"
if not flags:
    (failing := folder.resolve() / "failing").mkdir()
    real = shutil.which("glmeiv-sc")
    (failing / "glmeiv-sc").write_text(f'#!/bin/sh\ncase "$*" in *2/2*) exit 1 ;; esac\nexec "{real}" "$@"\n')
    (failing / "glmeiv-sc").chmod(0o755)
    assert snakemake(PATH=f"{failing}{os.pathsep}{os.environ['PATH']}").returncode, "the second shard should fail"
    finished = (results / "shards" / "1-of-2.h5").stat().st_mtime_ns
done = snakemake()
assert not done.returncode, done.stderr
assert flags or (results / "shards" / "1-of-2.h5").stat().st_mtime_ns == finished, "a finished shard ran again"
# The first shard takes the guide model from the file, and hands it to the second.
assert any("Reusing the stored pooled" in log.read_text() for log in results.glob("logs/fit-*.log"))
(folder / "config.json").write_text(json.dumps(config | {"pairs": "misspelt.csv"}))
if not flags:
    assert "no file or folder misspelt.csv" in (done := snakemake()).stdout + done.stderr
gs.tl.glmeiv(mdata, "all", covariates=config["covariates"])
pd.testing.assert_frame_equal(pd.read_parquet(results / "effects.parquet"), gs.get.effects(mdata), check_exact=True)
assert "Not available" not in (results / "report.html").read_text()
print(f"The workflow's {len(gs.get.effects(mdata)):,} rows equal a single run's.")
