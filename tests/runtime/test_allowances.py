"""A run keeps to the cores and the memory that it is given."""

import os
import threading

import pandas as pd
import pytest

import glmeiv_sc as gs
from glmeiv_sc import _limits


def test_a_slurm_job_keeps_to_its_allowance(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(_limits, "_MEMBERSHIP", tmp_path / "none")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    assert (_limits.core_limit(), _limits.memory_limit()) == (4, 400 * 2**20)


@pytest.mark.filterwarnings("ignore")
def test_an_adaptive_cluster_is_given_a_reason_to_start(low, tmp_path):
    from distributed import Client, LocalCluster

    gs.tl.glmeiv(low, "all", key_added="here")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        run = threading.Thread(target=lambda: gs.tl.glmeiv(low, "all", client=client), daemon=True)
        run.start()
        run.join(60)
    pd.testing.assert_frame_equal(gs.get.effects(low), gs.get.effects(low, "here"))


def test_running_out_of_memory_says_what_to_do():
    with pytest.raises(MemoryError, match=r"`simulate_screen` ran out of memory.*fewer cells"):
        gs.datasets.simulate_screen(n_cells=10**15)
