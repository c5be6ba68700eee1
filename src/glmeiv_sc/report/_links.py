"""The section on links between elements and genes."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from mudata import MuData

from .._questions._links import USUAL_EFFECT_SIZE, VALID, Finding, Links, find_links, power_column
from .._statistics._power import POWER
from ..pl._links import draw_distance, draw_locus
from ._blocks import Block, Column, Facts, Image, Paragraph, Row, Table
from ._findings import p_text
from ._targets import FDR

_N_LOCI = 3
_FINDINGS = {
    Finding.DOWN: "lower their gene",
    Finding.UP: "raise their gene",
    Finding.NEGATIVE: "negative",
    Finding.UNDERPOWERED: "underpowered",
}


def links(mdata: MuData, key: str, group: str | None, n_top: int) -> Iterator[Block]:
    found = find_links(mdata, key, fdr=FDR, group=group, effect_sizes=[USUAL_EFFECT_SIZE])
    table = found.table
    is_valid = table["ValidConnection"] == VALID
    findings = found.findings(USUAL_EFFECT_SIZE)[is_valid]
    counts = {words: f"{np.sum(findings == finding):,}" for finding, words in _FINDINGS.items()}
    yield Facts({"valid links": f"{is_valid.sum():,}", **counts})
    yield Paragraph(_explanation(found))

    hits = table[is_valid & table["Significant"]].sort_values("pValue", kind="stable")
    images = [Image.of(partial(draw_distance, found), "Effect against distance", width=4.8, height=3.9)]
    for gene in found.genes["name"][hits.index].unique()[:_N_LOCI]:
        images.append(Image.of(partial(draw_locus, found, gene), f"The elements around {gene}", width=5.2, height=3.9))
    for first in range(0, len(images), 2):
        yield Row(images[first : first + 2])
    if len(hits):
        yield _strongest(hits.head(n_top))


def _explanation(found: Links) -> str:
    sentences = [
        f"A link pairs an element with a gene. One that is not significant at FDR {FDR:g} is called negative if a "
        f"change of {USUAL_EFFECT_SIZE:.0%} would have been found at least {POWER:.0%} of the time, and underpowered "
        "if not."
    ]
    reasons = found.table["ValidConnection"].value_counts().drop(VALID, errors="ignore")
    if len(reasons):
        listed = "; ".join(f"{reason} ({count:,})" for reason, count in reasons.items())
        sentences.append(f"Not counted as valid: {listed}.")
    return " ".join([*sentences, found.omissions()]).strip()


def _strongest(hits: pd.DataFrame) -> Table:
    places = hits[["chrom", "chromStart", "chromEnd"]].itertuples(index=False)
    return Table.of(
        [
            Column("Element", hits["target"]),
            # A genome browser counts from 1.
            Column("Position", pd.Series([f"{chrom}:{start + 1:,}-{end:,}" for chrom, start, end in places])),
            Column("Gene", hits["measuredGeneSymbol"]),
            Column("Distance (kb)", hits["distanceToTSS"] / 1000, "{:,.1f}".format),
            Column("Change", hits["EffectSize"], "{:+.0%}".format),
            Column("Adjusted p", hits["pValueAdjusted"], p_text),
            Column(f"Power for {USUAL_EFFECT_SIZE:.0%}", hits[power_column(USUAL_EFFECT_SIZE)], "{:.2f}".format),
        ]
    )
