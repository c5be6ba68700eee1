"""The cells' values of each phenotype, from `obs` and `obsm` or from gene sets."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._fit._follow import Followed
from ..._messages import near_matches, tell
from ..._screen._design import MAX_COLUMNS, CellTable, as_list, variables
from ..._screen._gene_sets import GeneSets, read_gene_sets, set_scores
from ..._screen._screen import Screen
from ..._types import Array, Floats, Indices, Marks, Names
from ._formulas import DIFFERENCE, ODDS, RATIO


class Block(NamedTuple):
    """Outcomes for which the same cells have a value."""

    columns: Indices
    cells: Marks


class Outcomes(NamedTuple):
    names: list[str]
    #: The scale on which each one's effect is stated.
    scales: Array
    blocks: list[Block]
    #: Fitted cells × the given outcomes, NaN where a cell has no value. All at once may not fit in memory.
    values: Callable[[Indices], Floats]
    gene_sets: GeneSets | None = None


def _blocks(has_value: Marks) -> list[Block]:
    fingerprints = np.array([np.packbits(column).tobytes() for column in has_value.T], object)
    codes, distinct = pd.factorize(fingerprints)
    alike = [np.flatnonzero(codes == code) for code in range(len(distinct))]
    return [Block(columns=columns, cells=has_value[:, columns[0]]) for columns in alike]


def _outcomes_of_column(name: str, values: pd.Series) -> dict[str, tuple[str, Floats]]:
    """The scale and the values of each, by name. A number is one outcome, and a category is one for each level."""
    if pd.api.types.is_numeric_dtype(values) and pd.api.types.infer_dtype(values) != "boolean":
        return {name: (DIFFERENCE, values.to_numpy(float, na_value=np.nan))}
    factor = values.astype("category").cat.remove_unused_categories()
    levels = factor.cat.categories
    if len(levels) > MAX_COLUMNS:
        raise ValueError(
            f"{name!r} has {len(levels):,} levels, and a phenotype may have {MAX_COLUMNS}. Join some or, if it "
            "is a number stored as text, convert it."
        )
    return {f"{name}={level}": (ODDS, np.where(factor.isna(), np.nan, factor == level)) for level in levels}


def from_columns(screen: Screen, keys: list[str]) -> Outcomes:
    table = CellTable(screen.inputs.modalities, screen.cells.rna_rows, screen.cells.grna_rows)
    outcomes: dict[str, tuple[str, Floats]] = {}
    for key in keys:
        frame = table.find(key)
        if frame is None:
            raise ValueError(
                f"The phenotype {key!r} is in neither `obs` nor `obsm`{near_matches(key, table.names)}, and is no "
                "file. To test some genes together, pass `{'name': genes}`."
            )
        for name, values in frame.items():
            outcomes |= _outcomes_of_column(str(name), values)
    if not outcomes:
        raise ValueError("No cell has a value of these phenotypes. Name `obs` columns, an `obsm` key, or gene sets.")
    scales, columns = zip(*outcomes.values(), strict=True)
    matrix = np.column_stack(columns)
    return Outcomes(
        names=list(outcomes),
        scales=np.array(scales, object),
        blocks=_blocks(np.isfinite(matrix)),
        values=lambda wanted: matrix[:, wanted],
    )


def from_gene_sets(screen: Screen, gene_sets: Any) -> Outcomes:
    """A set with a negative weight can score below 0, so its effect is a difference and not a fold change."""
    sets = read_gene_sets(gene_sets, screen.inputs.modalities)
    rows = np.asarray(screen.cells.rna_rows)
    has_negative_weight = np.ravel((sets.weights < 0).sum(axis=0)) > 0
    return Outcomes(
        names=sets.names,
        scales=np.where(has_negative_weight, DIFFERENCE, RATIO).astype(object),
        blocks=[Block(columns=np.arange(len(sets.names)), cells=np.ones(len(rows), bool))],
        values=lambda wanted: set_scores(screen.inputs.genes, sets.weights[:, wanted], rows, screen.depth),
        gene_sets=sets,
    )


def _without_modality(name: str) -> str:
    """The column of `mod:column`."""
    *_, column = name.rpartition(":")
    return column


def not_allowing_for(columns: list[str], followed: Followed, *, covariates_were_given: bool) -> Followed:
    """Take the phenotypes out of the design, since a stored fit may have allowed for the very thing now asked about."""
    phenotypes = {_without_modality(column) for column in columns}

    def has_phenotype(terms: Names) -> bool:
        return any(_without_modality(name) in phenotypes for name in variables(terms))

    options = followed.options
    terms = as_list(options.covariates)
    dropped = [term for term in terms if has_phenotype(term)]
    if dropped and not covariates_were_given:
        # The other columns of a dropped formula stay, as plain covariates.
        kept = [term for term in terms if term not in dropped]
        kept += [name for name in variables(dropped) if not has_phenotype(name)]
        tell(f"A phenotype cannot be a covariate too, so the covariates are now: {', '.join(kept) or 'none'}.")
        options = replace(options, covariates=kept)
    if has_phenotype(options.covariates):
        raise ValueError("A phenotype cannot be a covariate too. Take it out of `covariates`.")
    if has_phenotype(options.groupby):
        options = replace(options, groupby=None)
    if has_phenotype(options.replicate):
        options = replace(options, replicate=None)
    return followed._replace(options=options, known=followed.known._replace(outcomes=tuple(columns)))
