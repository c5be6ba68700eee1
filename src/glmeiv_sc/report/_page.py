import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData

from .. import __version__, get, pl, pp, tl
from .._estimator._effects import ESTIMATOR
from .._messages import quiet_repeat
from .._options import Source
from .._public import public
from .._results._assignments import stored_params
from .._results._entries import read_params
from .._results._fingerprints import CELLS
from .._results._migrate import outdated, stored_options, tool_of
from .._results._stale import changes, notices, read_entry
from .._results._table import StoredEffects
from .._runtime._files import check_output, replacing
from .._screen._assignments import Slots, has_calls, read_calls
from .._screen._guides import LABELS_KEY
from .._screen._library import Library
from .._screen._modalities import Modalities, shallow_copy
from .._statistics._significance import in_log2
from ..tl._background import HARD_CALLS
from . import _answers as answers
from . import _html as html

_FITS = ("glmeiv", "thresholded_regression", "assigned_regression")
_MAX_DIAGNOSED = 100


def _is_current(mdata: MuData, tool: str) -> bool:
    """Whether a tool's stored result is known to be that of today's data."""
    entry = mdata.uns.get(tool, {})
    return tool_of(entry) == f"tl.{tool}" and CELLS in entry.get("made_from", ()) and not changes(mdata, entry)


def _assignment(mdata: MuData, params: dict[str, Any]) -> Iterator[str]:
    grna = Modalities.find(mdata, params["rna_mod"], params["grna_mod"]).grna
    if not has_calls(grna):
        pp.assign_grnas(mdata, **vars(Source.pick(vars(stored_options(params, mdata)))))
        yield html.paragraph("The screen has no stored calls, so these were made for the report.")
    calls, method = read_calls(grna, None), stored_params(mdata, Slots()).get("method", "the screen's own")
    none, single, multiple = np.bincount(np.minimum(calls.getnnz(axis=1), 2), minlength=3) / grna.n_obs
    cells = calls.getnnz(axis=0)
    yield html.facts(
        {
            "method": method,
            "cells with one guide": f"{single:.1%}",
            "with several": f"{multiple:.1%}",
            "with none": f"{none:.1%}",
            "cells per guide (median)": f"{np.median(cells):,.0f}",
            "guides in under 10 cells": f"{(cells < 10).sum():,} of {len(cells):,}",
        }
    )
    figures = [html.figure(partial(pl.guides_per_cell, mdata), "Guides called per cell")]
    if LABELS_KEY not in grna.uns:
        figures.append(html.figure(partial(pl.grna_counts, mdata), "The counts of a typical guide, by call"))
    yield html.row(figures)


def _background(mdata: MuData, params: dict[str, Any]) -> Iterator[str]:
    if LABELS_KEY in Modalities.find(mdata, params["rna_mod"], params["grna_mod"]).grna.uns:
        yield html.paragraph("The screen has no guide counts, so its labels are taken as certain.")
        return
    if not _is_current(mdata, "background_diagnostic"):
        mdata.uns.pop("background_diagnostic", None)
        modalities = Modalities.find(mdata, params["rna_mod"], params["grna_mod"])
        names = list(Library.read(modalities, params.get("target_key"), params.get("control_label")).targeting)
        sample = names[:: -(-len(names) // _MAX_DIAGNOSED)] if len(names) > _MAX_DIAGNOSED else None
        tl.background_diagnostic(mdata, targets=sample, **vars(stored_options(params, mdata)))
        if sample:
            yield html.paragraph(f"Judged on {len(sample):,} of the {len(names):,} targets.")
    table = get.table(mdata, "background_diagnostic")
    counts = [f"posterior calls would do for {(table['recommendation'] == HARD_CALLS).sum():,}"]
    counts += [f"a fixed count for {table['threshold_will_do'].sum():,}"] if "threshold_will_do" in table else []
    yield html.paragraph(
        f"Of {len(table):,} targets and control guides, {', and '.join(counts)}. Posterior calls weigh each cell's "
        "depth. GLM-EIV's estimates need no calls, and so lose nothing to them."
    )
    worst = table.sort_values("relative_bias", ascending=False, na_position="first")[:8]
    losses = {"relative_bias": "Lost by posterior calls", "threshold_relative_bias": "Lost by a fixed count"}
    shown = {"Least separated": worst["target"]}
    shown |= {label: worst[name].map("{:.1%}".format, "ignore") for name, label in losses.items() if name in worst}
    figure = html.figure(partial(pl.background_diagnostic, mdata), "What hard calls find and lose", height=3.8)
    yield html.row([figure, html.table(pd.DataFrame(shown | {"Status": worst["status"]}))])


def _efficacy(mdata: MuData, key: str) -> Iterator[str]:
    targets, guides = get.table(mdata, key).query("not is_control"), get.guide_efficacy(mdata, key).dropna()
    yield html.paragraph(
        f"{(targets['status'] == 'ok').sum():,} of {len(targets):,} targets change enough genes for their responding "
        "cells to be told from the rest. Nothing can be said of the other targets' guides."
    )
    if len(guides):
        n_rows = guides["target"].isin(targets.query("status == 'ok'").nlargest(10, "n_changed")["target"]).sum()
        shares = partial(pl.guide_efficacy, mdata, key, n_top=10)
        cells = html.figure(partial(pl.responders, mdata, key=key), "The cells of the strongest target", 4.8)
        yield html.row([html.figure(shares, "Each guide's responding share", 4.8, 1.2 + 0.17 * max(n_rows, 6)), cells])


def _choices(params: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in params.items()
        if name not in ("fdr", "layer", "grna_layer", "alternative", "responders") and not name.endswith("_reason")
    }


def _calibration(mdata: MuData, key: str) -> Iterator[str]:
    stored = read_params(mdata.uns["calibration_check"]) if _is_current(mdata, "calibration_check") else {}
    # A stored check counts only if it repeated this fit.
    if stored.get("estimator") != ESTIMATOR or _choices(stored) != _choices(read_params(mdata.uns[key])):
        mdata.uns.pop("calibration_check", None)
        # Its one warning is the verdict, which follows.
        with quiet_repeat():
            tl.calibration_check(mdata, key=key)
    summary = mdata.uns["calibration_check"]["summary"]
    if not summary["calibrated"]:
        yield html.paragraph("The fit is miscalibrated, so the p-values on this page may be too small.", alert=True)
    yield html.paragraph(summary["verdict"])
    yield html.row([html.figure(partial(pl.calibration, mdata), "QQ plot of the negative controls", height=3.9)])


def _effects(mdata: MuData, key: str, n_top: int) -> Iterator[str]:
    effects = StoredEffects(mdata, key)
    volcano = html.figure(partial(pl.volcano, mdata, key), "Volcano plot of all pairs", 4.8, 3.9)
    yield html.row([volcano, html.figure(partial(pl.forest, mdata, key, n_top=12), "The top effects", 5.2, 3.9)])
    if effects.matrices is not None:
        yield html.row([html.figure(partial(pl.heatmap, mdata, key), "The clustered effects", 10.0, 7.0)])
    if "group" in effects.keys:
        yield html.row([html.figure(partial(pl.group_effects, mdata, key), "The pairs whose groups differ", 6.5, 5.0)])
    top, is_log = effects.strongest(n_top), effects.on_log_link
    values = top[["estimate", "ci_low", "ci_high"]]
    values = (in_log2(values) if is_log else values).map("{:.2f}".format, "ignore")
    columns = {
        "Target → gene": effects.pair_names(top),
        "log₂ fold change" if is_log else "Effect": values["estimate"],
        f"{1 - effects.params['alpha']:.0%} interval": values["ci_low"].astype(object)
        + " to "
        + values["ci_high"].astype(object),
        "Adjusted p": top["adj_p_value"].map(answers.p_text, "ignore"),
        "Cells": top["n_perturbed"].map("{:,.0f}".format),
        **({"Effect in": top["effect_in"]} if "effect_in" in top else {}),
        "Status": top["status"],
    }
    yield html.table(pd.DataFrame(columns))


def _section(title: str, parts: Callable[[], Iterator[str]]) -> list[str]:
    """A section that cannot be made says why, and one that warns shows the warning."""
    with warnings.catch_warnings(record=True) as caught, notices() as stale:
        warnings.simplefilter("always", UserWarning)
        # A letter that the figures' font lacks is no finding about the screen, and the tables show the name.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        try:
            body = list(parts())
        except ValueError as error:
            body = [html.paragraph(f"Not available: {error}", alert=True)]
    notes = dict.fromkeys([*stale, *(str(own.message) for own in caught if own.category is UserWarning)])
    return [html.heading(title), *(html.paragraph(note, alert=True) for note in notes), *body]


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
    key = key or next((name for name in _FITS if name in mdata.uns), _FITS[0])
    with notices() as stale:
        params, effects = (
            read_params(read_entry(mdata, key, "tl.glmeiv", needs="coefficients")),
            StoredEffects(mdata, key),
        )
    scratch = shallow_copy(mdata)
    responders = [name for name, own in mdata.uns.items() if isinstance(own, Mapping) and "control_scores" in own][:1]
    overview = {
        "cells": f"{mdata.n_obs:,}",
        "pairs": f"{len(effects):,}",
        "with an estimate": f"{np.isfinite(effects.column('z')).sum():,}",
        "found at FDR 0.05": f"{(effects.column('adj_p_value') < 0.05).sum():,}",
    }
    options = pd.DataFrame(
        {"Option": list(params), "Value": [shorten(", ".join(map(str, np.ravel(v))), 300) for v in params.values()]}
    )
    checked, table = _section("Calibration", partial(_calibration, scratch, key)), answers.target_table(mdata, effects)
    summary = scratch.uns.get("calibration_check", {}).get("summary")
    opening = (
        answers.knock_downs(table),
        answers.controls(summary),
        answers.acting(table),
        answers.untested(table, effects),
    )
    parts = [
        html.paragraph(f"Made by glmeiv-sc {__version__} from the result {key!r}. Controls: {params['controls']}."),
        *(html.paragraph(advice, alert=True) for advice in [*stale, outdated(params)] if advice),
        html.answers(opening),
        html.facts(overview),
        *_section("Targets", partial(answers.targets, scratch, key, table)),
        *_section("Top effects", partial(_effects, scratch, key, n_top)),
        *checked,
        *_section("Guide assignment", partial(_assignment, scratch, params)),
        *_section("Background", partial(_background, scratch, params)),
        *(part for own in responders for part in _section("Guide efficacy", partial(_efficacy, scratch, own))),
        html.heading("Options of the fit"),
        html.table(options),
    ]
    with replacing(path) as draft:
        draft.write_text(html.page(title, parts), encoding="utf-8")
