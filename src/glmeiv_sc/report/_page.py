import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData

from .. import __version__, get, pl, pp, tl
from .._analysis._options import Options
from .._files import check_output, replacing
from .._messages import some
from .._screen._assignments import CALL_LAYERS, Slots, read_calls, stored_params
from .._screen._inputs import Source
from .._screen._library import Library
from .._screen._modalities import Modalities, shallow_copy
from .._screen._storage import read_entry, read_params, restored
from ..get._selection import Effects
from ..tl._background import HARD_CALLS
from . import _html as html

_FITS = ("glmeiv", "thresholded_regression", "assigned_regression")
_MAX_DIAGNOSED = 100


def _assignment(mdata: MuData, params: dict[str, Any]) -> Iterator[str]:
    grna = Modalities.find(mdata, params["rna_mod"], params["grna_mod"]).grna
    if not any(name in grna.layers for name in CALL_LAYERS):
        pp.assign_grnas(mdata, **vars(Source.pick(vars(Options.stored(params, mdata)))))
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
    yield html.row(
        [
            html.figure(partial(pl.guides_per_cell, mdata), "Guides called per cell"),
            html.figure(partial(pl.grna_counts, mdata), "The counts of a typical guide, by call"),
        ]
    )


def _background(mdata: MuData, params: dict[str, Any]) -> Iterator[str]:
    if "background_diagnostic" not in mdata.uns:
        modalities = Modalities.find(mdata, params["rna_mod"], params["grna_mod"])
        names = list(Library.read(modalities, params.get("target_key"), params.get("control_label")).targeting)
        sample = names[:: -(-len(names) // _MAX_DIAGNOSED)] if len(names) > _MAX_DIAGNOSED else None
        tl.background_diagnostic(mdata, targets=sample, **vars(Options.stored(params, mdata)))
        if sample:
            yield html.paragraph(f"Judged on {len(sample):,} of the {len(names):,} targets.")
    table = get.table(mdata, "background_diagnostic")
    n_fine = (table["recommendation"] == HARD_CALLS).sum()
    yield html.paragraph(
        f"Hard calls would do for {n_fine:,} of {len(table):,} targets and control guides. "
        + ("The background is low." if n_fine == len(table) else "For the others, use GLM-EIV's estimates.")
    )
    worst = table.sort_values("relative_bias", ascending=False, na_position="first")[:8]
    columns = {
        "target": "Least separated",
        "sensitivity": "Sensitivity",
        "relative_bias": "Effect lost",
        "status": "Status",
    }
    figure = html.figure(partial(pl.background_diagnostic, mdata), "Effect lost by hard calls, against background")
    yield html.row([figure, html.table(worst[list(columns)].rename(columns=columns))])


def _choices(params: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in params.items()
        if name not in ("fdr", "layer", "grna_layer") and not name.endswith("_reason")
    }


def _calibration(mdata: MuData, key: str) -> Iterator[str]:
    stored = read_params(mdata.uns["calibration_check"]) if "calibration_check" in mdata.uns else {}
    # A stored check counts only if it repeated this fit.
    if _choices(stored) != _choices(read_params(mdata.uns[key])):
        tl.calibration_check(mdata, key=key)
    if mdata.uns["calibration_check"]["summary"]["calibrated"]:
        yield html.paragraph("Non-targeting guides, grouped like targets and put through the same fit, show no effect.")
    else:
        yield html.paragraph(
            "The negative controls are miscalibrated, so the p-values below are too small.", alert=True
        )
    guides = restored(mdata.uns["calibration_check"].get("control_guides", pd.DataFrame({"grna": [], "suspect": []})))
    if stored and guides["suspect"].any():
        yield html.paragraph(
            f"The controls {some(guides['grna'][guides['suspect']])} behave like perturbations.", alert=True
        )
    yield html.row([html.figure(partial(pl.calibration, mdata), "QQ plot of the negative controls", height=3.9)])


def _effects(mdata: MuData, key: str, n_top: int) -> Iterator[str]:
    effects = Effects(mdata, key)
    volcano = html.figure(partial(pl.volcano, mdata, key), "Volcano plot of all pairs", 4.8, 3.9)
    yield html.row([volcano, html.figure(partial(pl.forest, mdata, key, n_top=12), "The top effects", 5.2, 3.9)])
    if effects.matrices is not None:
        yield html.row([html.figure(partial(pl.heatmap, mdata, key), "The clustered effects", 10.0, 7.0)])
    top = effects.strongest(n_top)
    is_log = top["fold_change"].notna().any()
    names = ["fold_change", "fold_change_low", "fold_change_high"] if is_log else ["estimate", "ci_low", "ci_high"]
    labels = ["Gene", "Target", "Fold change" if is_log else "Effect", "Low", "High", "Adjusted p", "Cells", "Status"]
    top = top.assign(n_perturbed=top["n_perturbed"].map("{:,.0f}".format))
    yield html.table(top[["gene", "target", *names, "adj_p_value", "n_perturbed", "status"]].set_axis(labels, axis=1))
    counts = ", ".join(f"{count:,} {status}" for status, count in effects.statuses().items())
    yield html.paragraph(f"Statuses of all pairs: {counts}.")


def _section(title: str, parts: Callable[[], Iterator[str]]) -> list[str]:
    """A section that cannot be made says why, and one that warns shows the warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            body = list(parts())
        except ValueError as error:
            body = [html.paragraph(f"Not available: {error}", alert=True)]
    notes = dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning)
    return [html.heading(title), *(html.paragraph(note, alert=True) for note in notes), *body]


def write(
    mdata: MuData,
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    title: str = "Screen report",
    n_top: int = 25,
) -> None:
    """Write one HTML page on a fitted screen: its calls, background, calibration and top effects.

    What the screen does not hold yet is computed for the page, with the fit's options, and is not stored.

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
    params, effects = read_params(read_entry(mdata, key, "tl.glmeiv", needs="coefficients")), Effects(mdata, key)
    scratch = shallow_copy(mdata)
    overview = {
        "cells": f"{mdata.n_obs:,}",
        "pairs": f"{len(effects):,}",
        "with an estimate": f"{np.isfinite(effects.column('z')).sum():,}",
        "found at FDR 0.05": f"{(effects.column('adj_p_value') < 0.05).sum():,}",
    }
    options = pd.DataFrame(
        {"Option": list(params), "Value": [shorten(", ".join(map(str, np.ravel(v))), 300) for v in params.values()]}
    )
    parts = [
        html.paragraph(f"Made by glmeiv-sc {__version__} from the result {key!r}. Controls: {params['controls']}."),
        html.facts(overview),
        *_section("Guide assignment", partial(_assignment, scratch, params)),
        *_section("Background", partial(_background, scratch, params)),
        *_section("Calibration", partial(_calibration, scratch, key)),
        *_section("Top effects", partial(_effects, scratch, key, n_top)),
        html.heading("Options of the fit"),
        html.table(options),
    ]
    with replacing(path) as draft:
        draft.write_text(html.page(title, parts), encoding="utf-8")
