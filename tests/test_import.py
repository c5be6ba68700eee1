"""Importing the package is quick, and changes nothing outside it."""

from helpers import run_python


def test_import_is_light_and_changes_nothing_global():
    script = """
import logging, os, sys, warnings
import glmeiv_sc as gs
assert not {"numba", "numpy", "pandas", "matplotlib"} & set(sys.modules)
import matplotlib.pyplot, mudata, numba, numpy, pooch, scipy.io, scipy.optimize, scipy.stats, threadpoolctl, tqdm
def state():
    log = logging.getLogger("glmeiv_sc")
    logs = logging.root.handlers[:], log.handlers[:], log.level
    return dict(os.environ), list(warnings.filters), logs, numpy.geterr(), dict(matplotlib.rcParams)
before = state()
[getattr(gs, name) for name in gs.__all__]
assert state() == before
print(sorted({"scanpy", "statsmodels", "distributed", "formulaic"} & set(sys.modules)))
"""
    assert run_python(script).stdout.strip() == "[]"
