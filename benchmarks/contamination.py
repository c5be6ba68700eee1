"""The whole contamination experiment on Gasperini's ten positive controls: its results and its cost in S.

Usage: python benchmarks/contamination.py [FIGURE.png]
"""

import sys

from common import COVARIATES, load, timed, unit_s

import glmeiv_sc as gs

mdata, covariates = load("gasperini"), COVARIATES["gasperini"]
pairs = mdata.uns["pairs"].query("type == 'positive_control'")
gs.tl.contamination(mdata, pairs[:1], covariates=covariates, n_rep=1)


def unit():
    return unit_s(mdata, "ENSG00000143436", "MRPL9_TSS", covariates, 7.0)


before, methods = unit(), ["glmeiv", "posterior_calls", "thresholding"]
wall, core = timed(lambda: gs.tl.contamination(mdata, pairs, covariates=covariates, methods=methods))
seconds, table = (before + unit()) / 2, gs.get.rec(mdata)
print(table.pivot_table("rec", "level", "method", "median").round(3))
print(table.pivot_table("coverage", "level", "method").round(3))
print(
    table.query("level == 0.4").pivot(index="target", columns="method", values=["rec", "coverage", "n_failed"]).round(2)
)
print(f"4,500 data sets in {wall:.0f} s; S = {seconds * 1e3:.1f} ms; {core / 4500 / seconds:.2f} S each")
gs.pl.rec(mdata, save=sys.argv[1] if sys.argv[1:] else None)
