"""Runs the dask-jobqueue recipe of docs/scaling.md on Slurm, cancels a worker's job midway, and checks the table.

Usage: python workflow/check_jobqueue.py FOLDER
"""

import logging
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pandas as pd
from dask.distributed import Client
from dask_jobqueue import SLURMCluster

import glmeiv_sc as gs

Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
os.chdir(sys.argv[1])
logging.basicConfig()
logging.getLogger("glmeiv_sc").setLevel("INFO")
screen = gs.datasets.simulate_screen(n_cells=30_000, n_genes=1500, n_targets=200, n_controls=40, moi="low")
gs.io.write(screen, "screen.h5mu")
gs.tl.glmeiv(screen, "all", covariates=["batch"])
finished_then = []


def cancel_a_worker():
    while len(list(Path("progress").glob("genes-*.npz"))) < 4:
        time.sleep(0.02)
    job = subprocess.check_output(["squeue", "--noheader", "--states=RUNNING", "--format=%i"], text=True).split()[0]
    subprocess.run(["scancel", "--full", "--signal=KILL", job], check=True)
    finished_then.append(len(list(Path("progress").glob("genes-*.npz"))))


loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
on_one_machine = {"scheduler_options": loopback, "worker_extra_args": ["--host", "127.0.0.1", "--no-dashboard"]}
with (
    SLURMCluster(cores=1, processes=1, memory="2GB", walltime="00:10:00", **on_one_machine) as cluster,
    Client(cluster) as client,
):
    cluster.scale(jobs=2)
    client.wait_for_workers(2)
    threading.Thread(target=cancel_a_worker, daemon=True).start()
    mdata = gs.io.read("screen.h5mu", backed=True)
    gs.tl.glmeiv(mdata, "all", covariates=["batch"], client=client, checkpoint="progress")
    n_left = len(client.nthreads())
n_chunks = len(list(Path("progress").glob("genes-*.npz")))
assert n_left == 1
assert finished_then[0] < n_chunks, "the job was cancelled too late to matter"
pd.testing.assert_frame_equal(gs.get.effects(mdata), gs.get.effects(screen), check_exact=True)
print(f"A worker was cancelled after {finished_then[0]} of {n_chunks} chunks, and the table equals a single run's.")
