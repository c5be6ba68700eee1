"""Errors that give advice are provoked, and then their advice is followed."""

import pytest
from advice import ADVICE, screen
from matplotlib import pyplot as plt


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
