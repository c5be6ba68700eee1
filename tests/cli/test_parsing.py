"""From words to calls, without running a command."""

import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import glmeiv_sc as gs
from glmeiv_sc.cli import main
from glmeiv_sc.cli._parser import COMMANDS, parse

ROOT = Path(__file__).parents[2]


def _call(line):
    return parse(shlex.split(line)).run


def test_every_command_line_in_the_manual_parses():
    text = "\n".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    lines = re.findall(rf"(?m)^glmeiv-sc ((?:{'|'.join(COMMANDS)})\b.*)", text.replace("$i", "1"))
    assert len(lines) > len(COMMANDS)
    for line in lines:
        words = shlex.split(line, comments=True)
        assert parse(words).run.func is COMMANDS[words[0]]


def test_only_the_options_that_were_given_arrive():
    call = _call(
        "fit s.h5mu -o a.csv --covariates batch lane --no-balance --exact --alpha 0.2 --alpha 0.1 --layer none"
    )
    expected = {"covariates": ["batch", "lane"], "balance": False, "exact": True, "alpha": 0.1, "layer": "none"}
    assert call.keywords["options"] == expected


def test_the_input_may_follow_outputs_and_control_labels():
    call = _call("fit -o a.csv --control-label AAVS1 desert s.h5mu -o b.h5mu")
    assert call.args == ([Path("s.h5mu")],)
    assert call.keywords["output"] == [Path("a.csv"), Path("b.h5mu")]
    assert call.keywords["options"] == {"control_label": ["AAVS1", "desert"]}


def test_off_turns_a_filter_off():
    call = _call("qc s.h5mu --max-p-mito off --depth-quantiles 0 0.9 --grna-depth-quantiles off -o a.h5mu")
    assert call.keywords["filters"] == {"max_p_mito": None, "depth_quantiles": [0, 0.9], "grna_depth_quantiles": None}


@pytest.mark.parametrize(
    ("command", "tool"),
    [
        ("qc", gs.pp.qc),
        ("assign", gs.pp.assign_grnas),
        ("targets", gs.get.targets),
        ("agreement", gs.tl.guide_agreement),
        ("power", gs.tl.power),
    ],
)
def test_a_flag_has_its_tools_default(command, tool):
    flags = inspect.signature(COMMANDS[command]).parameters
    keywords = inspect.signature(tool).parameters
    for name in (set(flags) & set(keywords)) - {"options"}:
        assert flags[name].default == keywords[name].default, name


@pytest.mark.parametrize(
    "line", ["", "fitt", "fit s.h5mu", "fit s.h5mu -o a.h5 --shard 0/2", "fit s.h5mu -o a.csv --famly nb", "study 7"]
)
def test_usage_errors_are_one_line(line, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(shlex.split(line))
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_help_loads_nothing_heavy():
    script = """
import sys
from glmeiv_sc.cli import main
from glmeiv_sc.cli._parser import COMMANDS
for words in (["--version"], ["-h"], *([command, "--help"] for command in COMMANDS)):
    assert main(words) == 0
assert not {"numba", "pandas", "scipy", "mudata", "matplotlib"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, encoding="utf-8", check=True)
    assert f"glmeiv-sc {gs.__version__}" in done.stdout
    assert "--no-balance" in done.stdout
