import _thread
import signal
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import effects, rebuild
from scipy import sparse
from tqdm import tqdm

import glmeiv_sc as gs
from glmeiv_sc._paper import _estimator as _pairs


def test_ctrl_c_stops_the_workers_and_leaves_the_object_alone(high, monkeypatch):
    started, interrupted, real = [], threading.Event(), _pairs.fit_pair

    def interrupt_at_first(*arguments, **options):
        started.append(threading.current_thread())
        if len(started) == 1:
            _thread.interrupt_main()
        interrupted.wait(30)
        return real(*arguments, **options)

    monkeypatch.setattr(_pairs, "fit_pair", interrupt_at_first)
    # A shell starts its background jobs with Ctrl-C ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        effects(high, gs.pp.trans_pairs(high), exact=True, n_jobs=2)
    signal.signal(signal.SIGINT, handler)
    interrupted.set()
    for worker in started:
        worker.join(120)
    assert len(started) <= 2
    assert not any(worker.is_alive() for worker in started)
    assert list(high.uns) == ["pairs"]


def test_the_progress_bar_is_shown_on_request(high, capsys):
    effects(high, progress=True)
    assert capsys.readouterr().err
    effects(high)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("options", [{}, {"calibrate": True, "responders": True, "groupby": "batch"}])
def test_one_bar_covers_the_whole_run_and_ends_when_the_work_does(low, options, monkeypatch):
    steps = []

    class Bar(tqdm):
        def update(self, n=1):
            steps.append((id(self), self.desc, n, self.total))
            return super().update(n)

    monkeypatch.setattr("glmeiv_sc._runtime._runner.tqdm", Bar)
    effects(low, "all", progress=True, n_jobs=1, **options)
    own = [step[1:] for step in steps if step[0] == steps[0][0]]
    assert len({stage for stage, *_ in own}) == 6
    assert sum(n for _, n, _ in own) == pytest.approx(own[-1][2], rel=0.01)
    assert own[-2][1] > 0


def test_no_dense_matrix_is_made(high):
    def widen(adata, name):
        empty = sparse.csr_matrix((adata.n_obs, 5000), dtype=np.float32)
        var = pd.concat([adata.var, pd.DataFrame(index=[f"{name}{k}" for k in range(5000)])])
        return AnnData(sparse.hstack([adata.X, empty], format="csr"), adata.obs, var)

    mdata = rebuild(high, rna=widen(high["rna"], "silent"), grna=widen(high["grna"], "unseen"))
    effects(high), gs.pp.assign_grnas(high)
    tracemalloc.start()
    effects(mdata), gs.pp.assign_grnas(mdata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 5000
