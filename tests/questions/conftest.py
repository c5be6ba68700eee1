"""A low-MOI screen in which two targets share a program, and two more move one gene each."""

import numpy as np
import pandas as pd
import pytest
from mudata import MuData
from screens.ordinary import ONE_GUIDE_EACH, build, single

import glmeiv_sc as gs

#: T0 and T1 share many small changes, T2 has one large one, and T3 changes only its own gene.
FOLDS = {(gene, target): 0.85 for gene in range(10, 50) for target in ("T0", "T1")} | {(60, "T2"): 0.4, (3, "T3"): 0.1}


@pytest.fixture(scope="module")
def session_screen():
    rng = np.random.default_rng(0)
    mdata = build(rng, carried := single(rng, 4800), ONE_GUIDE_EACH, FOLDS)
    mdata["rna"].var_names = [name if name != "G3" else "T3" for name in mdata["rna"].var_names]
    mdata = MuData(mdata.mod)
    mdata.obs["guide"], mdata.obs["lane"] = carried.argmax(axis=1), pd.Categorical(rng.choice([*"ab"], 4800))
    gs.tl.glmeiv(mdata, "all", covariates=["lane"])
    return mdata


@pytest.fixture
def screen(session_screen):
    return session_screen.copy()
