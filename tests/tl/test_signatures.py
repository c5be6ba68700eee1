"""Each tool takes the options that can change its result, with the usual defaults, and refuses the rest."""

import inspect
import re
from typing import get_args

import pytest

import glmeiv_sc as gs
from glmeiv_sc._options import OPTIONS
from glmeiv_sc._public import keywords_of

GUIDE_FAMILY = {"grna_family", "grna_nb_size", "grna_variance"}
#: These tools rest on the pooled guide model and on genes that are counts, and take no list of gene-target pairs.
NOT_FOR_THE_DEFAULT_ESTIMATOR = GUIDE_FAMILY | {"grna_model", "variance", "responders", "on_missing"}
OF_GUIDE_COUNTS = {
    "covariates",
    "rna_mod",
    "grna_mod",
    "grna_layer",
    "grna_library_size",
    "target_key",
    "control_label",
}
REFUSED = {
    "glmeiv": set(),
    "thresholded_regression": {"grna_model", "responders"},
    "assigned_regression": GUIDE_FAMILY | {"grna_model", "responders"},
    "threshold_sensitivity": {"grna_model", "responders"},
    "calibration_check": {"alternative", "responders"},
    "contamination": {"alternative", "groupby", "replicate", "responders", "grna_model", "grna_variance"},
    "interactions": NOT_FOR_THE_DEFAULT_ESTIMATOR | {"alternative"},
    "phenotypes": NOT_FOR_THE_DEFAULT_ESTIMATOR | {"se"},
    "power": NOT_FOR_THE_DEFAULT_ESTIMATOR | {"se", "groupby"},
    "responders": NOT_FOR_THE_DEFAULT_ESTIMATOR | {"se", "alternative", "groupby", "replicate"},
    "background_diagnostic": set(OPTIONS) - OF_GUIDE_COUNTS - GUIDE_FAMILY,
}
FOLLOWERS = ["calibration_check", "interactions", "phenotypes", "power"]
WRITTEN_OUT = [name for name in REFUSED if name not in FOLLOWERS]


@pytest.mark.parametrize("name", REFUSED)
def test_a_tool_refuses_the_options_that_it_would_ignore(name):
    tool = getattr(gs.tl, name)
    assert set(OPTIONS) - set(keywords_of(tool)) == REFUSED[name]
    for option in REFUSED[name]:
        with pytest.raises(TypeError, match=f"Unknown option '{option}'.* `{name}` takes .*`covariates`"):
            tool(None, **{option: OPTIONS[option].default})


@pytest.mark.parametrize("name", gs.tl.__all__)
def test_no_tool_takes_a_keyword_that_it_does_not_know(name):
    with pytest.raises(TypeError, match=r"Unknown option 'coppy' \(did you mean 'copy'"):
        getattr(gs.tl, name)(None, coppy=True)


@pytest.mark.parametrize("name", WRITTEN_OUT)
def test_written_out_options_are_those_of_the_declaration(name):
    tool = getattr(gs.tl, name)
    # The function itself is read, as an editor reads it, and not what a decorator may say of it.
    written = inspect.getfullargspec(inspect.unwrap(tool))
    assert written.varkw is None
    for option in set(OPTIONS) - REFUSED[name]:
        assert written.kwonlydefaults[option] == OPTIONS[option].default, option
        assert written.annotations[option] == OPTIONS[option].type, option
        assert len(re.findall(f"(?m)^{option}$", tool.__doc__)) == 1, option


@pytest.mark.parametrize("name", FOLLOWERS)
def test_the_options_of_a_followed_fit_are_typed_and_listed(name):
    tool = getattr(gs.tl, name)
    (keywords,) = get_args(inspect.signature(tool).parameters["options"].annotation)
    listed = tool.__doc__.partition("**options\n")[2].partition("\n\n")[0]
    for option, kind in keywords.__annotations__.items():
        assert kind == OPTIONS[option].type, option
        assert f"`{option}`" in listed


def test_the_options_that_most_users_need_come_first():
    first = ["mdata", "pairs", "covariates", "groupby", "replicate", "control", "alternative"]
    assert list(inspect.signature(gs.tl.glmeiv).parameters)[: len(first)] == first
    main, _, other = gs.tl.glmeiv.__doc__.partition("Other Parameters")
    assert all(f"\n{name}\n" in main for name in first)
    assert "\nnb_size\n" in other


def test_a_written_out_option_reaches_the_result():
    mdata = gs.datasets.simulate_screen(n_cells=600, n_genes=6, n_targets=3)
    gs.tl.threshold_sensitivity(mdata, mdata.uns["pairs"], thresholds=[3], covariates=["batch"], alpha=0.2)
    params = mdata.uns["threshold_sensitivity"]["params"]
    assert list(params["covariates"]) == ["batch"]
    assert params["alpha"] == 0.2
