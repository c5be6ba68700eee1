"""Every error that gives advice is provoked, and then its advice is followed."""

import ast
import re
from pathlib import Path

import pytest
from advice import ADVICE, ELSEWHERE, screen
from matplotlib import pyplot as plt

import glmeiv_sc as gs

_VERBS = """Add Build Call Check Choose Code Complete Copy Correct Count Create Delete Fill Fit Give Index Install Join
Keep Leave List Load Loosen Lower Make Mend Name Pass Put Read Remove Run Save See Select Set Split Test Try Unpack
Upgrade Use Write"""
_ADVISES = re.compile(rf"(^|\. )({'|'.join(_VERBS.split())}) |, (use|pass|name) |\. (For|If|To) ")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("words", ADVICE)
def test_the_advice_works(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spoil, fails, *mends = ADVICE[words]

    def spoilt():
        mdata = screen()
        changed = spoil and spoil(mdata)
        return changed if hasattr(changed, "obs") else mdata

    mdata = spoilt()
    with pytest.raises((ValueError, TypeError, KeyError, OSError)) as caught:
        fails(mdata)
    assert words in str(caught.value.args[-1])
    assert mends
    for k, mend in enumerate(mends):
        result = mend(spoilt() if k else mdata)
        if "status" in getattr(result, "columns", ()):
            assert (result["status"] == "ok").any()
    plt.close("all")


def _messages():
    """The fixed text of every error that the package builds."""
    for path in Path(gs.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("Error"):
                parts = [own for own in ast.walk(node) if isinstance(own, ast.Constant) and isinstance(own.value, str)]
                yield "…".join(own.value for own in sorted(parts, key=lambda own: (own.lineno, own.col_offset)))


def test_no_advice_is_left_untried():
    advising = [text for text in _messages() if _ADVISES.search(text)]
    assert len(advising) > 100
    assert [text for text in advising if not any(words in text for words in (*ADVICE, *ELSEWHERE))] == []
    tests = "".join(path.read_text("utf-8") for path in Path(__file__).parent.rglob("test_*.py"))
    assert [name for name in ELSEWHERE.values() if name and f"def {name}(" not in tests] == []
