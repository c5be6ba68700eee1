"""Puts the page together."""

import os
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
from mudata import MuData

from .. import __version__
from .._public import public
from .._results._entries import read_params
from .._results._migrate import outdated
from .._results._stale import notices, read_entry
from .._results._table import StoredEffects
from .._runtime._files import check_output, replacing
from .._screen._modalities import shallow_copy
from . import _answers as answers
from . import _checks as checks
from . import _findings as findings
from ._answers import FDR
from ._blocks import Block, Facts, Paragraph, Section
from ._html import render

#: The fits that are reported by default, in order of preference.
_FITS = ("glmeiv", "thresholded_regression", "assigned_regression")


@public
def write(
    mdata: MuData,
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    title: str = "Screen report",
    n_top: int = 25,
) -> None:
    """Write one HTML page on a fitted screen, which needs no network.

    It says whether the knock-downs worked and the controls are calibrated, which targets did something, and what went
    untested. A table of targets, the top effects and the checks follow. Calls and checks that the screen lacks are
    computed for the page, and not stored. Impact is shown after `tl.target_test`, and efficacy after `tl.responders`.

    Parameters
    ----------
    mdata
        A fitted screen.
    path
        The `.html` file to write.
    key
        The fit's name in `uns`. By default `glmeiv`, or else one of the two regressions.
    title
        The page's title.
    n_top
        How many pairs to list.

    Examples
    --------
    >>> gs.report.write(fitted, "report.html")
    """
    if check_output(path).suffix not in (".html", ".htm"):
        raise ValueError(f"A report is saved as .html, not as {os.fspath(path)!r}.")
    key = key or next((name for name in _FITS if name in mdata.uns), "glmeiv")
    with notices() as stale:
        params = read_params(read_entry(mdata, key, "tl.glmeiv", needs="coefficients"))
        effects = StoredEffects(mdata, key)
    preamble = [
        Paragraph(f"Made by glmeiv-sc {__version__} from the result {key!r}. Controls: {params['controls']}."),
        *(Paragraph(advice, is_alert=True) for advice in [*stale, outdated(params)] if advice),
    ]

    # What is computed for the page is stored in this copy alone.
    scratch = shallow_copy(mdata)
    # The check is made first, since the opening quotes its verdict.
    calibration = _section("Calibration", checks.calibration(scratch, key))
    targets = answers.target_table(mdata, effects)
    opening = [
        answers.knock_downs(targets),
        answers.controls(scratch.uns.get("calibration_check", {}).get("summary")),
        answers.acting(targets),
        answers.untested(targets, effects),
    ]
    sections = [
        _section("Targets", findings.targets(scratch, key, targets)),
        _section("Top effects", findings.top_effects(scratch, key, n_top)),
        calibration,
        _section("Guide assignment", checks.assignment(scratch, params)),
        _section("Background", checks.background(scratch, params)),
    ]
    responders_key = _responders_key(mdata)
    if responders_key is not None:
        sections.append(_section("Guide efficacy", findings.efficacy(scratch, responders_key)))
    sections.append(_section("Options of the fit", findings.options(params)))

    page = render(
        title=title, preamble=preamble, answers=opening, overview=_overview(mdata, effects), sections=sections
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")


def _overview(mdata: MuData, effects: StoredEffects) -> Facts:
    return Facts(
        {
            "cells": f"{mdata.n_obs:,}",
            "pairs": f"{len(effects):,}",
            "with an estimate": f"{np.isfinite(effects.column('z')).sum():,}",
            f"significant at FDR {FDR:g}": f"{(effects.column('adj_p_value') < FDR).sum():,}",
        }
    )


def _responders_key(mdata: MuData) -> str | None:
    """The name of the first stored result of `tl.responders`."""
    for key, entry in mdata.uns.items():
        if isinstance(entry, Mapping) and "control_scores" in entry:
            return key
    return None


def _section(title: str, blocks: Iterator[Block]) -> Section:
    """Runs a section's generator. A section that cannot be made says why, and one that warns shows the warning."""
    with warnings.catch_warnings(record=True) as caught, notices() as stale:
        warnings.simplefilter("always", UserWarning)
        # A letter that the figures' font lacks is no finding about the screen, and the tables show the name.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        try:
            body = list(blocks)
        except ValueError as error:
            body = [Paragraph(f"Not available: {error}", is_alert=True)]
    warned = [str(warning.message) for warning in caught if warning.category is UserWarning]
    alerts = [Paragraph(text, is_alert=True) for text in dict.fromkeys([*stale, *warned])]
    return Section(title, [*alerts, *body])
