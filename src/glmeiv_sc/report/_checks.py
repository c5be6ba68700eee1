"""The sections on whether a fit can be trusted. Each function yields the blocks of one.

A check that is missing or stale is run and stored here, so these take a scratch copy of the screen.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd
from mudata import MuData

from .. import get, pl, tl
from .._estimator._effects import ESTIMATOR
from .._messages import quiet_repeat
from .._public import keywords_of
from .._questions._background import HARD_CALLS
from .._results._entries import read_params
from .._results._fingerprints import CELLS
from .._results._migrate import stored_options, tool_of
from .._results._stale import changes
from .._screen._guides import has_labels
from .._screen._library import Library
from .._screen._modalities import Modalities
from ._blocks import Block, Column, Image, Paragraph, Row, Table
from ._wording import in_plain_words

#: The background of a larger library is judged on a sample of at most this many targets.
_MOST_DIAGNOSED = 100
_N_LEAST_SEPARATED = 8
#: A calibration check repeats a fit even if the two differ in these.
_IGNORED_PARAMS = ("fdr", "layer", "grna_layer", "alternative", "responders")


def _is_current(mdata: MuData, tool: str) -> bool:
    """Whether a tool's stored result is known to be that of the present data."""
    entry = mdata.uns.get(tool, {})
    return tool_of(entry) == f"tl.{tool}" and CELLS in entry.get("made_from", ()) and not changes(mdata, entry)


def calibration(mdata: MuData, key: str) -> Iterator[Block]:
    if not _has_check_of(mdata, key):
        mdata.uns.pop("calibration_check", None)
        # Its one warning is the verdict, which follows.
        with quiet_repeat():
            tl.calibration_check(mdata, key=key)
    summary = mdata.uns["calibration_check"]["summary"]
    if not summary["calibrated"]:
        yield Paragraph("The fit is miscalibrated, so the p-values on this page may be too small.", is_alert=True)
    yield Paragraph(in_plain_words(summary["verdict"]))
    yield Row([Image.of(partial(pl.calibration, mdata), "QQ plot of the negative controls", height=3.9)])


def _has_check_of(mdata: MuData, key: str) -> bool:
    """A stored calibration check counts only if it repeated this fit, with the present estimator and data."""
    if not _is_current(mdata, "calibration_check"):
        return False
    checked = read_params(mdata.uns["calibration_check"])
    fitted = read_params(mdata.uns[key])
    return checked.get("estimator") == ESTIMATOR and _model_choices(checked) == _model_choices(fitted)


def _model_choices(params: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value for name, value in params.items() if name not in _IGNORED_PARAMS and not name.endswith("_reason")
    }


def background(mdata: MuData, params: dict[str, Any]) -> Iterator[Block]:
    modalities = Modalities.find(mdata, params["rna_mod"], params["grna_mod"])
    if has_labels(modalities.grna):
        yield Paragraph("The screen has no guide counts, so its labels are taken as certain.")
        return
    if not _is_current(mdata, "background_diagnostic"):
        mdata.uns.pop("background_diagnostic", None)
        targets = list(Library.read(modalities, params.get("target_key"), params.get("control_label")).targeting)
        sample = None
        if len(targets) > _MOST_DIAGNOSED:
            sample = targets[:: math.ceil(len(targets) / _MOST_DIAGNOSED)]
            yield Paragraph(f"The background was assessed on {len(sample):,} of the {len(targets):,} targets.")
        of_fit = vars(stored_options(params, mdata))
        options = {name: of_fit[name] for name in keywords_of(tl.background_diagnostic) or () if name in of_fit}
        tl.background_diagnostic(mdata, targets=sample, **options)

    diagnostic = get.table(mdata, "background_diagnostic")
    yield Paragraph(_background_summary(diagnostic))
    plot = partial(pl.background_diagnostic, mdata)
    image = Image.of(plot, "The predicted sensitivity and attenuation of hard calls", height=3.8)
    yield Row([image, _least_separated(diagnostic)])


def _background_summary(diagnostic: pd.DataFrame) -> str:
    adequate = f"posterior calls would be adequate for {(diagnostic['recommendation'] == HARD_CALLS).sum():,}"
    if "threshold_will_do" in diagnostic:
        adequate += f", and a fixed threshold for {diagnostic['threshold_will_do'].sum():,}"
    return (
        f"Of {len(diagnostic):,} targets and control guides, {adequate}. Posterior calls weigh each cell's depth. "
        "GLM-EIV's estimates need no calls, and so are not attenuated by them."
    )


def _least_separated(diagnostic: pd.DataFrame) -> Table:
    worst = diagnostic.sort_values("relative_bias", ascending=False, na_position="first").head(_N_LEAST_SEPARATED)
    as_percent = "{:.1%}".format
    columns = [
        Column("Least separated", worst["target"]),
        Column("Attenuation, posterior calls", worst["relative_bias"], as_percent),
    ]
    if "threshold_relative_bias" in worst:
        columns.append(Column("Attenuation, fixed threshold", worst["threshold_relative_bias"], as_percent))
    columns.append(Column("Status", worst["status"]))
    return Table.of(columns)
