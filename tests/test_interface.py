"""What the user docs have shown keeps working. `data/interface.json` records it, and additions go there by hand.

A function's entry has its `positional` parameters in order, and the `defaults` of all that have one. The order of
keywords is no promise, nor is a catch-all such as `**options`.
"""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import pytest

import glmeiv_sc as gs
from glmeiv_sc._options import OPTIONS
from glmeiv_sc.cli._parser import arguments_of

RECORDED = json.loads((Path(__file__).with_name("data") / "interface.json").read_text("utf-8"))


def _flags(command):
    return {name for argument in arguments_of(command) for name in argument.names}


@pytest.mark.parametrize("name", RECORDED["functions"])
def test_a_documented_function_keeps_its_parameters(name):
    recorded = RECORDED["functions"][name]
    parameters = inspect.signature(attrgetter(name)(gs)).parameters.values()
    named = [parameter for parameter in parameters if parameter.kind != parameter.VAR_KEYWORD]
    positional = [parameter.name for parameter in named if parameter.kind != parameter.KEYWORD_ONLY]
    defaults = {
        parameter.name: repr(parameter.default) for parameter in named if parameter.default is not parameter.empty
    }
    required = {parameter.name for parameter in named} - set(defaults)

    assert positional[: len(recorded["positional"])] == recorded["positional"]
    assert {keyword: defaults.get(keyword) for keyword in recorded["defaults"]} == recorded["defaults"]
    assert required <= set(recorded["positional"]), "A new parameter needs a default."


@pytest.mark.parametrize("command", RECORDED["commands"])
def test_a_documented_command_keeps_its_flags(command):
    assert set(RECORDED["commands"][command]) <= _flags(command)


def test_an_option_is_a_keyword_a_line_of_the_docstring_and_a_flag():
    parameters = inspect.signature(gs.tl.glmeiv).parameters
    flags = _flags("fit")
    for name, option in OPTIONS.items():
        assert parameters[name].default == option.default
        assert f"\n{name}\n" in gs.tl.glmeiv.__doc__
        assert f"--{name.replace('_', '-')}" in flags


def test_a_tool_refuses_an_option_that_it_would_ignore():
    with pytest.raises(TypeError, match="'grna_family'"):
        gs.tl.assigned_regression(gs.datasets.simulate_screen(n_cells=200), "all", grna_family="nb")
