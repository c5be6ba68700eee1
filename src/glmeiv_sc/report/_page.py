"""Puts the page together."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from anndata import AnnData
from mudata import MuData

from .. import __version__
from .._options import Source
from .._public import public
from .._questions._links import can_link
from .._results._assignments import stored_params
from .._results._by_pair import in_any_group
from .._results._migrate import outdated, stored_options
from .._results._stale import notices
from .._results._table import StoredEffects
from .._runtime._files import check_output, replacing
from .._screen._assignments import Slots
from .._screen._modalities import Modalities, shallow_copy, shallow_modality
from . import _answers as answers
from . import _checks as checks
from . import _findings as findings
from . import _guides as guides
from ._answers import Answer
from ._blocks import Block, Facts, Paragraph, Section
from ._html import render
from ._links import links
from ._methods import paragraph
from ._record import Record, default_fit, quality_control
from ._targets import FDR, target_table
from ._wording import in_plain_words


class _Contents(NamedTuple):
    preamble: Sequence[Paragraph]
    answers: Sequence[Answer]
    overview: Facts
    sections: Sequence[Section]


@public
def write(
    mdata: MuData | AnnData,
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    title: str = "Screen report",
    n_top: int = 25,
) -> None:
    """Write one HTML page on a screen, which needs no network.

    With guide calls alone, it shows the guides in each cell, the cells of each guide, and a table of lanes. With a fit,
    it first says whether the knock-downs worked and the controls are calibrated, which targets did something, and what
    went untested. A table of targets, the top effects, the checks, what `pp.qc` removed and the paragraph of `methods`
    follow. Calls and checks that the screen lacks are computed for the page, and not stored. Impact is shown after
    `tl.target_test`, efficacy after `tl.responders`, and links after `pp.set_positions`.

    Parameters
    ----------
    mdata
        A screen, fitted or not. Without a fit, its guide modality will do.
    path
        The `.html` file to write.
    key
        The fit's name in `uns`. By default `glmeiv`, or else the first other fit.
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
    key = key or default_fit(mdata)
    contents = _of_calls(mdata) if key is None else _of_fit(mdata, key, n_top)
    page = render(title=title, **contents._asdict())
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")


def _of_calls(data: MuData | AnnData) -> _Contents:
    source = Source.pick(stored_params(data, Slots())) if isinstance(data, MuData) else Source()
    grna = Modalities.find(data, source.rna_mod, source.grna_mod, needs_rna=False).grna
    scratch = shallow_copy(data) if isinstance(data, MuData) else shallow_modality(data)
    sections = _guide_sections(scratch, source)
    if qc := quality_control(data):
        sections.append(_section("Quality control", guides.quality_control(qc)))
    return _Contents(
        preamble=[
            Paragraph(f"Made by glmeiv-sc {__version__}. The screen has no fit yet, so this is about its guides.")
        ],
        answers=[],
        overview=Facts({"cells": f"{grna.n_obs:,}", "guides": f"{grna.n_vars:,}"}),
        sections=sections,
    )


def _guide_sections(scratch: MuData | AnnData, source: Source) -> list[Section]:
    return [_section("Guide assignment", guides.assignment(scratch, source)), _section("Lanes", guides.lanes(scratch))]


def _of_fit(mdata: MuData, key: str, n_top: int) -> _Contents:
    with notices() as stale:
        fit = Record(mdata, key)
    params = fit.params
    effects = fit.effects
    preamble = [
        Paragraph(f"Made by glmeiv-sc {__version__} from the result {key!r}. Controls: {params['controls']}."),
        *(_alert(advice) for advice in [*stale, outdated(params)] if advice),
    ]

    # What is computed for the page is stored in this copy alone.
    scratch = shallow_copy(mdata)
    # The check is made first, since the opening quotes its verdict.
    calibration = _section("Calibration", checks.calibration(scratch, key))
    targets = target_table(mdata, effects)
    opening = [
        answers.knock_downs(targets),
        answers.controls(scratch.uns.get("calibration_check", {}).get("summary")),
        answers.acting(targets),
        answers.untested(targets, effects),
    ]
    if "adj_p_difference" in targets:
        opening.insert(-1, answers.differing(targets, params["groupby"]))
    sections = [
        _section("Targets", findings.targets(scratch, key, targets)),
        _section("Top effects", findings.top_effects(scratch, key, n_top)),
        *_link_sections(scratch, effects, n_top),
        calibration,
        *_guide_sections(scratch, Source.pick(vars(stored_options(params, mdata)))),
        _section("Background", checks.background(scratch, params)),
    ]
    responders_key = _responders_key(mdata)
    if responders_key is not None:
        sections.append(_section("Guide efficacy", findings.efficacy(scratch, responders_key)))
    sections += [
        _section("Quality control", guides.quality_control(fit.quality_control)),
        Section("Methods", [Paragraph(paragraph(fit))]),
        _section("Options of the fit", findings.options(params)),
    ]
    return _Contents(preamble=preamble, answers=opening, overview=_overview(mdata, effects), sections=sections)


def _link_sections(scratch: MuData, effects: StoredEffects, n_top: int) -> list[Section]:
    if not can_link(effects):
        return []
    if "group" not in effects.keys:
        return [_section("Links", links(scratch, effects.key, None, n_top))]
    groups = effects.groups
    return [_section(f"Links in {group}", links(scratch, effects.key, group, n_top)) for group in groups]


def _overview(mdata: MuData, effects: StoredEffects) -> Facts:
    has_estimate = in_any_group(effects, effects.has_estimate())
    is_significant = in_any_group(effects, effects.is_discovery(FDR))
    facts = {"cells": f"{mdata.n_obs:,}"}
    where = ""
    if "group" in effects.keys:
        facts[f"groups, by {effects.params['groupby']}"] = f"{len(effects.groups):,}"
        where = " in some group"
    facts["pairs"] = f"{len(has_estimate):,}"
    facts[f"with an estimate{where}"] = f"{has_estimate.sum():,}"
    facts[f"significant{where} at FDR {FDR:g}"] = f"{is_significant.sum():,}"
    return Facts(facts)


def _responders_key(mdata: MuData) -> str | None:
    """The name of the first stored result of `tl.responders`."""
    for key, entry in mdata.uns.items():
        if isinstance(entry, Mapping) and "control_scores" in entry:
            return key
    return None


def _alert(message: str) -> Paragraph:
    return Paragraph(in_plain_words(message), is_alert=True)


def _section(title: str, blocks: Iterator[Block]) -> Section:
    """Runs a section's generator. A section that cannot be made says why, and one that warns shows the warning."""
    with warnings.catch_warnings(record=True) as caught, notices() as stale:
        warnings.simplefilter("always", UserWarning)
        # A letter that the figures' font lacks is no finding about the screen, and the tables show the name.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        try:
            body = list(blocks)
        except ValueError as error:
            body = [_alert(f"Not available: {error}")]
    warned = [str(warning.message) for warning in caught if warning.category is UserWarning]
    alerts = [_alert(text) for text in dict.fromkeys([*stale, *warned])]
    return Section(title, [*alerts, *body])
