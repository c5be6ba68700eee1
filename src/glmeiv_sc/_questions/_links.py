"""A fit's pairs as links between an element and a gene: where both lie, the effect, and what a null result is worth.

The table has the columns on which ENCODE benchmarks its enhancer models. Positions count from 0, as in BED.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
import pandas as pd
from mudata import MuData

from .._fit._stored import StoredFit
from .._messages import check_probability, some, tell
from .._results._columns import whole_cells
from .._results._groups import pick_groups
from .._results._table import StoredEffects
from .._runtime._runner import Runner
from .._screen._library import Library
from .._screen._modalities import Modalities
from .._screen._pairs import check_symbols, find_genes, gene_ids
from .._screen._positions import (
    centres,
    gene_exons,
    gene_positions,
    has_positions,
    promoters,
    require_positions,
    target_positions,
)
from .._statistics._power import POWER
from .._statistics._status import Status
from .._types import Array, Floats, Marks
from ._pair_power import pair_power

#: The changes in expression at which ENCODE states a pair's power.
EFFECT_SIZES = (0.10, 0.15, 0.20, 0.25, 0.50)
#: By default, a null result counts as a negative if a change of this size would have been found.
USUAL_EFFECT_SIZE = 0.25
VALID = "TRUE"
ON_PROMOTER = "overlaps potential promoter"
ON_EXON = "overlaps target gene exon"
#: CRISPRi silences a promoter from about this many bases away, so an effect there shows no enhancer.
_PROMOTER_REACH = 1000
#: Of every target against every gene, the pairs within this many bases are links.
_CIS_REACH = 1_000_000
_CONTROL_TYPES = ("positive_control", "negative_control")


class Finding(Enum):
    """What a screen can say of a link."""

    DOWN = "down"
    UP = "up"
    NEGATIVE = "negative"
    UNDERPOWERED = "underpowered"
    UNTESTED = "untested"


def power_column(effect_size: float) -> str:
    return f"PowerAtEffectSize{100 * effect_size:g}"


@dataclass(frozen=True)
class Links:
    #: ENCODE's columns, and then those that lead back to the fit.
    table: pd.DataFrame
    #: For each row, its gene's `start`, `end` and `strand`, and its `name` in `exons`.
    genes: pd.DataFrame
    exons: pd.DataFrame
    #: How many of the fit's pairs are no links, by the words for them.
    left_out: dict[str, int]
    fdr: float

    def findings(self, effect_size: float) -> Array:
        """Each row's `Finding`. A null result is a negative only if a change of this size would have been found."""
        table = self.table
        cases = {
            Finding.UNTESTED: table["pValueAdjusted"].isna(),
            Finding.DOWN: table["Regulated"],
            Finding.UP: table["Significant"],
            Finding.NEGATIVE: table[power_column(effect_size)] >= POWER,
        }
        return np.select(list(cases.values()), np.array(list(cases)), np.array(Finding.UNDERPOWERED))

    def omissions(self) -> str:
        """A sentence on the pairs that are left out, or nothing."""
        counts = [f"{words} ({count:,})" for words, count in self.left_out.items() if count]
        return f"Left out of the links: {', '.join(counts)}." if counts else ""


def can_link(effects: StoredEffects) -> bool:
    modalities, _ = effects.modalities_and_library()
    only_controls = "type" in effects.table and effects.table["type"].isin(_CONTROL_TYPES).all()
    return effects.on_log_link and has_positions(modalities) and not only_controls


def find_links(
    mdata: MuData,
    key: str,
    *,
    fdr: float,
    group: str | float | None,
    gene: str | None = None,
    effect_sizes: Sequence[float] = EFFECT_SIZES,
) -> Links:
    """The links of a fit, or of one of its genes, in the order of the genome."""
    check_probability("fdr", fdr)
    stored = StoredFit(mdata, key, Runner())
    effects = stored.effects
    modalities, library = effects.modalities_and_library()
    if not effects.on_log_link:
        raise ValueError(f"Links have fold changes, and `uns[{key!r}]` has none. Fit it with the default `family`.")
    require_positions(modalities)

    genes = _genes(effects, modalities, gene)
    elements = target_positions(modalities, library, list(pd.unique(effects.names("target"))))
    pairs, left_out = _placed_pairs(effects, library, genes, elements, group, gene)
    pairs = pairs.join(elements, on="target").join(genes.add_prefix("gene_"), on="gene")
    pairs = pairs.astype({"start": int, "end": int, "gene_tss": int})
    pairs = pairs.sort_values(["chrom", "start", "gene_tss"], ignore_index=True)

    exons = gene_exons(modalities)
    validity = _validity(pairs, promoters(modalities), exons)
    table = _encode_table(pairs, _powers(stored, pairs, effect_sizes, fdr), validity, fdr)
    bodies = genes.loc[pairs["gene"], ["name", "start", "end", "strand"]].reset_index(drop=True)
    return Links(table, bodies, exons, left_out, fdr)


def links_to_export(mdata: MuData, key: str, fdr: float, group: str | float | None) -> Links:
    """All links, with word to the user of what they lack."""
    links = find_links(mdata, key, fdr=fdr, group=group)
    if omissions := links.omissions():
        tell(omissions)
    return links


# Which pairs are links


def _genes(effects: StoredEffects, modalities: Modalities, gene: str | None) -> pd.DataFrame:
    """The fit's genes, or one of them, under the fit's names. One that the object lacks has no position."""
    rna = modalities.rna
    names = effects.names("gene")
    columns = find_genes(rna, names, strict=False)
    if gene is not None:
        check_symbols(rna, [gene])
        (column,) = find_genes(rna, [gene])
        is_asked = (columns == column) & (column >= 0)
        chosen = np.flatnonzero(is_asked) if is_asked.any() else effects.find("gene", gene)
        names, columns = names[chosen], columns[chosen]
    table = gene_positions(modalities).reset_index(drop=True).assign(name=np.asarray(rna.var_names, object))
    ids = pd.Series(gene_ids(rna), dtype=object)
    table["id"] = ids.str.extract(r"^(ENS[A-Z]*\d+)", expand=False)
    table["symbol"] = effects.as_symbols(rna.var_names)
    return table.reindex(columns).set_axis(pd.Index(names, dtype=object))


def _is_control(targets: pd.Series, library: Library) -> Marks:
    def is_control(name: str) -> bool:
        guides = library.guides_of(name)
        return guides is not None and bool(library.is_control[list(guides)].all())

    return targets.isin([name for name in targets.unique() if is_control(name)]).to_numpy()


def _lines_of_group(effects: StoredEffects, group: str | float | None) -> pd.DataFrame:
    lines = effects.lines
    if "group" not in lines and group is None:
        return lines
    groups = pick_groups(lines, group, effects.key)
    if len(groups) > 1:
        raise ValueError(f"Links are those of one group. Set `group=` to one of {some(groups)}.")
    return lines[lines["group"].isin(groups)]


def _nearby_pairs(
    effects: StoredEffects, lines: pd.DataFrame, genes: pd.DataFrame, elements: pd.DataFrame
) -> pd.DataFrame:
    """Of every target against every gene, the rows of the pairs in cis. The others are never built."""
    all_genes = pd.Index(effects.names("gene"))
    genes_on = dict(iter(genes.assign(place=all_genes.get_indexer(genes.index)).groupby("chrom")))
    positions = [np.empty(0, int)]
    places = lines.join(elements, on="target")
    for line, chrom, centre in zip(places.index, places["chrom"], centres(places), strict=True):
        if chrom in genes_on:
            is_near = np.abs(genes_on[chrom]["tss"].to_numpy() - centre) <= _CIS_REACH
            positions.append(line * len(all_genes) + genes_on[chrom]["place"].to_numpy()[is_near])
    return effects.at(np.concatenate(positions))


def _placed_pairs(
    effects: StoredEffects,
    library: Library,
    genes: pd.DataFrame,
    elements: pd.DataFrame,
    group: str | float | None,
    gene: str | None,
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The fit's rows that are links, and how many others there are of each kind."""
    lines = _lines_of_group(effects, group)
    placed_genes = genes.dropna(subset=["chrom", "tss"])
    placed_targets = elements.dropna(subset=["chrom", "start", "end"]).index
    if effects.matrices:
        targeting = lines[~_is_control(lines["target"], library)]
        placed = targeting[targeting["target"].isin(placed_targets)]
        pairs = _nearby_pairs(effects, placed, placed_genes, elements)
        n_controls = (len(lines) - len(targeting)) * len(genes)
        n_placed = len(placed) * len(placed_genes)
        n_unplaced = len(targeting) * len(genes) - n_placed
    else:
        pairs = effects.table[effects.table["gene"].isin(genes.index)].merge(lines)
        is_control = _is_control(pairs["target"], library)
        if "type" in pairs:
            is_control = is_control | pairs["type"].isin(_CONTROL_TYPES).to_numpy()
        is_placed = pairs["gene"].isin(placed_genes.index) & pairs["target"].isin(placed_targets)
        n_controls = int(is_control.sum())
        n_unplaced = int((~is_control & ~is_placed).sum())
        pairs = pairs[~is_control & is_placed].drop_duplicates(["gene", "target"])
        n_placed = len(pairs)
    left_out = {
        "control pairs": n_controls,
        "pairs without positions": n_unplaced,
        f"pairs not within {_CIS_REACH / 1e6:g} Mb": n_placed - len(pairs),
    }
    if pairs.empty:
        counts = ", ".join(f"{words} ({count:,})" for words, count in left_out.items() if count)
        of_gene = "" if gene is None else f" of {gene!r}"
        raise ValueError(f"`uns[{effects.key!r}]` has no links{of_gene}, only {counts}.")
    # A user's table of pairs may have columns such as `start`, which must not be taken for the positions.
    results = ["fold_change", "fold_change_low", "fold_change_high", "p_value", "adj_p_value", "n_perturbed", "status"]
    return pairs[["gene", *effects.keys, *results]].astype({"gene": object, "target": object}), left_out


# The columns


def _is_on_promoter(pairs: pd.DataFrame, starts: pd.DataFrame) -> Marks:
    """Whether any gene starts in the element, or within reach of its edges."""
    is_on = np.zeros(len(pairs), bool)
    for chrom, rows in pairs.groupby("chrom", observed=True).indices.items():
        sites = np.sort(starts["tss"][starts["chrom"] == chrom].to_numpy(float))
        first = np.searchsorted(sites, pairs["start"].to_numpy()[rows] - _PROMOTER_REACH)
        stop = np.searchsorted(sites, pairs["end"].to_numpy()[rows] + _PROMOTER_REACH)
        is_on[rows] = stop > first
    return is_on


def _is_on_exon(pairs: pd.DataFrame, exons: pd.DataFrame) -> Marks:
    """Whether the element overlaps an exon of the pair's own gene, where dCas9 may block transcription."""
    in_gene = pairs[~((pairs["end"] <= pairs["gene_start"]) | (pairs["start"] >= pairs["gene_end"]))]
    own_exons = exons.astype({"gene": object}).set_index("gene").add_prefix("exon_")
    both = in_gene[["gene_name", "start", "end"]].join(own_exons, on="gene_name")
    overlapping = both[(both["start"] < both["exon_end"]) & (both["exon_start"] < both["end"])]
    return pairs.index.isin(overlapping.index)


def _in_trans(pairs: pd.DataFrame) -> Marks:
    return pairs["chrom"].to_numpy(object) != pairs["gene_chrom"].to_numpy(object)


def _validity(pairs: pd.DataFrame, starts: pd.DataFrame, exons: pd.DataFrame) -> Array:
    """`VALID`, or the first reason why the pair says nothing about an enhancer."""
    status = pairs["status"].astype(str)
    reasons = [
        (pairs["adj_p_value"].isna(), "not tested: " + status.str.replace("_", " ")),
        (_in_trans(pairs), "on another chromosome"),
        (_is_on_promoter(pairs, starts), ON_PROMOTER),
        (_is_on_exon(pairs, exons), ON_EXON),
        (status == Status.SHARED_VECTOR.label, "shares a vector with another element"),
    ]
    return np.select([holds for holds, _ in reasons], [np.asarray(words, object) for _, words in reasons], VALID)


def _powers(stored: StoredFit, pairs: pd.DataFrame, effect_sizes: Sequence[float], fdr: float) -> dict[str, Floats]:
    """The chance that each pair would be a discovery if its gene fell by each share, or rose if only that is tested."""
    sign = 1 if stored.effects.alternative == "greater" else -1
    fold_changes = [1 + sign * size for size in effect_sizes]
    keys = ["gene", *stored.effects.keys]
    powers = pair_power(stored, pairs[["gene", "target"]], fold_changes, fdr=fdr).astype(dict.fromkeys(keys, str))
    by_pair = powers.pivot(index=keys, columns="fold_change", values="power")
    by_pair = by_pair.reindex(pd.MultiIndex.from_frame(pairs[keys].astype(str)))
    return {power_column(size): by_pair[fold].to_numpy() for size, fold in zip(effect_sizes, fold_changes, strict=True)}


def _encode_table(pairs: pd.DataFrame, powers: dict[str, Floats], validity: Array, fdr: float) -> pd.DataFrame:
    is_significant = pairs["adj_p_value"] <= fdr
    places = pairs[["gene_symbol", "chrom", "start", "end"]].itertuples(index=False)
    return pd.DataFrame(
        {
            "chrom": pairs["chrom"],
            "chromStart": pairs["start"],
            "chromEnd": pairs["end"],
            "name": [f"{symbol}|{chrom}:{start}-{end}:." for symbol, chrom, start, end in places],
            "EffectSize": pairs["fold_change"] - 1,
            "chrTSS": pairs["gene_chrom"],
            "startTSS": pairs["gene_tss"],
            "endTSS": pairs["gene_tss"] + 1,
            "measuredGeneSymbol": pairs["gene_symbol"],
            "measuredGeneEnsemblId": pairs["gene_id"],
            "Significant": is_significant,
            "pValueAdjusted": pairs["adj_p_value"],
            **powers,
            "ValidConnection": validity,
            "Regulated": is_significant & (pairs["fold_change"] < 1),
            "distanceToTSS": (centres(pairs) - pairs["gene_tss"]).abs().astype("Int64").mask(_in_trans(pairs)),
            "EffectSizeLow": pairs["fold_change_low"] - 1,
            "EffectSizeHigh": pairs["fold_change_high"] - 1,
            "pValue": pairs["p_value"],
            "n_perturbed": whole_cells(pairs["n_perturbed"]),
            **{name: pairs[name] for name in ("gene", "target", "group") if name in pairs},
        }
    )
