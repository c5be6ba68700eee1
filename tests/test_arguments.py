"""A slip in any argument is refused in the package's own words, before any work."""

import inspect
from typing import Any

import numpy as np
import pandas as pd
import pytest

import glmeiv_sc as gs

FUNCTIONS = [getattr(module, name) for module in (gs.pp, gs.tl, gs.get, gs.io, gs.report) for name in module.__all__]
#: Their readers know more kinds than an annotation can list.
OPEN_ENDED = {"family", "grna_family", "options"}


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__qualname__)
def test_every_typed_argument_refuses_what_is_of_no_use(function):
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.annotation is not Any and name not in OPEN_ENDED:
            with pytest.raises(TypeError, match=f"`{name}` must be .*, not an object of the type object"):
                function(**{name: object()})


@pytest.mark.parametrize(
    ("function", "name", "value"),
    [
        (gs.tl.interactions, "fdr", 5),
        (gs.get.effects, "fdr", "0.05"),
        (gs.get.effects, "fdr", 0),
        (gs.get.effects, "brief", "no"),
        (gs.get.effects, "gene", [["gene_0"]]),
        (gs.tl.power, "depth", [1, 2]),
        (gs.tl.power, "n_cells", ["many"]),
        (gs.tl.phenotypes, "groupby", ["lane", "donor"]),
        (gs.tl.glmeiv, "min_cells", -1),
        (gs.tl.glmeiv, "n_jobs", 1.5),
        (gs.tl.contamination, "levels", 0.4),
        (gs.tl.calibration_check, "min_detected", 10),
        (gs.pp.assign_grnas, "min_umis", np.nan),
        (gs.pp.cis_pairs, "distance", -5),
        (gs.io.read, "path", ["a.h5", None]),
        (gs.report.write, "n_top", True),
    ],
)
def test_a_slip_is_named(function, name, value):
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        function(**{name: value})


def test_names_may_come_in_any_iterable(low):
    gs.tl.glmeiv(low, zip(["gene_0", "gene_1"], ["target_0"] * 2, strict=True), covariates=iter(["p_mito"]), n_jobs=1.0)
    assert "p_mito" in low.uns["glmeiv"]["params"]["design"]
    for genes in (iter(["gene_1"]), {"gene_1"}, {"gene_1": 0}.keys(), pd.Index(["gene_1"]), np.array(["gene_1"])):
        assert gs.get.effects(low, gene=genes)["gene"].tolist() == ["gene_1"]


def test_the_controls_of_a_pseudobulk_may_be_named(low):
    sums = gs.get.pseudobulk(low, target=["non-targeting", "target_0", "target_0"])
    assert sums.obs["is_control"].tolist() == [True, False]
