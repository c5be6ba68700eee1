"""From `covariates` to the numeric columns of a design."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from scipy import sparse

from .._messages import near_matches, some
from .._statistics._design import longest_factor
from .._types import Array, Indices, Names
from ._column_names import BARCODE_SUFFIX, Role, barcode_suffixes, role_of
from ._formulas import Formula, is_formula, reading_formula, variables_in
from ._modalities import Modalities, positions
from ._notes import Loudness, Note, Notes

#: The cost of a fit grows with the square and the cube of the number of columns.
MAX_COLUMNS = 200
#: The levels of one factor are cheap, and do not count toward that.
MAX_LEVELS = 2000
#: A model has at most this many parameters beside the design's columns.
_OTHER_PARAMETERS = 5
#: Whole numbers can stand for runs only if there are this many cells to a value.
_CELLS_PER_NUMBER = 20
_LEVELS_TERM = re.compile(r"levels\((.+)\)")


def _have_same_values(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    return one.equals(other) or one.astype(object).equals(other.astype(object))


class CellTable:
    """Annotations of the cells in a fit, wherever in the object they are kept.

    The modality `None` stands for the object itself.
    """

    def __init__(self, modalities: Modalities, rna_rows: Indices | None, grna_rows: Indices) -> None:
        self._modalities = modalities
        self.n_cells = len(grna_rows)
        self._rows = {modalities.rna_mod: rna_rows, modalities.grna_mod: grna_rows}
        self._mods = dict(getattr(modalities.data, "mod", {})) if modalities.grna_mod else {}

    def rows(self, mod: str | None) -> Indices:
        """The cells' rows in a modality, or -1 for a cell that it lacks."""
        if self._rows.get(mod) is None:
            if mod is None:
                by_grna_row = self._modalities.global_rows
            else:
                by_grna_row = positions(self._holder(mod).obs_names, self._modalities.grna.obs_names, repr(mod))
            self._rows[mod] = by_grna_row[self._rows[self._modalities.grna_mod]]
        return np.asarray(self._rows[mod])

    def _holder(self, mod: str | None) -> Any:
        return self._modalities.data if mod is None else self._mods[mod]

    def _has(self, mod: str | None, slot: str, key: str) -> bool:
        # A MuData's `obsm` has an entry for each modality, which only marks its cells.
        is_mask = mod is None and slot == "obsm" and key in self._mods
        return key in getattr(self._holder(mod), slot) and not is_mask

    def _read(self, mod: str | None, slot: str, key: str) -> pd.DataFrame:
        values = getattr(self._holder(mod), slot)[key]
        if slot == "obs":
            columns = {key: values.array}
        elif np.prod(values.shape[1:]) > MAX_COLUMNS:
            raise ValueError(f"`obsm[{key!r}]` has {values.shape[1]} columns; a design may have {MAX_COLUMNS}.")
        else:
            frame = pd.DataFrame(values.toarray() if sparse.issparse(values) else values)
            columns = {f"{key}[{name}]": column.array for name, column in frame.items()}
        rows = self.rows(mod)
        return pd.DataFrame({name: column.take(rows, allow_fill=True) for name, column in columns.items()}, copy=False)

    def _places(self, name: str) -> list[tuple[list[Any], str]]:
        """The modalities to look in and the key to look for, in order of precedence."""
        prefix, _, unprefixed = name.partition(":")
        fitted = [mod for mod in (self._modalities.rna_mod, self._modalities.grna_mod) if mod is not None]
        others = [mod for mod in self._mods if mod not in fitted]
        places: list[tuple[list[Any], str]] = [([None], name), (fitted, name), (others, name)]
        return [([prefix], unprefixed), *places] if prefix in self._mods else places

    def _agreed(self, mods: list[Any], slot: str, key: str) -> pd.DataFrame | None:
        """An entry that is the same in all of these modalities that have it."""
        holders = [mod for mod in mods if self._has(mod, slot, key)]
        if not holders:
            return None
        if key.endswith("assigned_target") and self._modalities.grna_mod in holders:
            # The genes have only a copy.
            holders = [self._modalities.grna_mod]
        first, *others = [self._read(mod, slot, key) for mod in holders]
        if not all(_have_same_values(other, first) for other in others):
            choices = some(f"{mod}:{key}" for mod in holders)
            raise ValueError(f"The modalities disagree on {key!r}. Choose one of {choices}.")
        return first

    def find(self, name: str) -> pd.DataFrame | None:
        """An `obs` column, as `column` or `mod:column`, or the columns of an `obsm` entry."""
        for slot in ("obs", "obsm"):
            for mods, key in self._places(name):
                frame = self._agreed(mods, slot, key)
                if frame is not None:
                    return frame.rename(columns={key: name})
        if name == BARCODE_SUFFIX:
            cells = self._modalities.grna.obs_names[self.rows(self._modalities.grna_mod)]
            return pd.DataFrame({name: barcode_suffixes(cells)})
        return None

    def column(self, name: str) -> pd.Series | None:
        """None for anything but an `obs` column."""
        frame = self.find(name)
        return frame[name] if frame is not None and name in frame else None

    def is_ambiguous(self, name: str) -> bool:
        """Whether the modalities have different columns of this name."""
        try:
            self.find(name)
        except ValueError:
            return True
        return False

    @property
    def names(self) -> list[str]:
        holders = [self._modalities.data, *self._mods.values()]
        return [key for holder in holders for key in (*holder.obs.columns, *holder.obsm)]

    def require(self, name: str) -> pd.DataFrame:
        frame = self.find(name)
        if frame is None:
            known = self.names
            raise ValueError(
                f"The covariate {name!r} is in neither `obs` nor `obsm`{near_matches(name, known)}. "
                f"The object has {some(dict.fromkeys(known), 12) or 'no cell annotations'}."
            )
        return frame

    def read(self, name: str) -> pd.DataFrame:
        """An annotation that must have a value for every cell."""
        frame = self.require(name)
        for column, values in frame.items():
            is_number = is_numeric_dtype(values)
            is_missing = ~np.isfinite(values.to_numpy(float, na_value=np.nan)) if is_number else values.isna()
            if n_missing := int(is_missing.sum()):
                raise ValueError(
                    f"The covariate {column!r} is missing or infinite in {n_missing:,} of {len(values):,} cells. "
                    "Fill those values, or remove the cells."
                )
        return frame


def as_list(covariates: Names) -> list[str]:
    """The covariates, each once."""
    if covariates is None:
        return []
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    if isinstance(covariates, pd.DataFrame) or not all(isinstance(name, str) for name in names):
        raise TypeError("`covariates` takes names or a formula. Put the values in `obs` or `obsm`, and name them.")
    return [str(name) for name in dict.fromkeys(names)]


def levels_term(name: str) -> str:
    """The covariate that has a level for each value of a column, and one for the cells without a value."""
    return f"levels({name})"


def column_of(term: str) -> str | None:
    """The reverse of `levels_term`. None for any other covariate."""
    match = _LEVELS_TERM.fullmatch(term)
    return match[1] if match else None


def variables(covariates: Names) -> list[str]:
    """The names that the covariates may read."""
    names = [column_of(term) or term for term in as_list(covariates)]
    return names + [name for text in filter(is_formula, names) for name in variables_in(text)]


def _is_numbered(name: str, values: pd.Series) -> bool:
    """Whether a column of numbers stands for runs or clusters, so that their order means nothing."""
    if not is_numeric_dtype(values):
        return False
    levels = np.unique(values.to_numpy(float, na_value=np.nan))
    if not 2 < len(levels) <= len(values) / _CELLS_PER_NUMBER or (levels % 1).any():
        return False
    role = role_of(name)
    if role == Role.UNKNOWN:
        # Such numbers count up from 0 or 1, with few gaps.
        return bool(levels[0] in (0, 1) and levels[-1] <= 1.5 * len(levels))
    return role in (Role.RUN, Role.STATE)


def numbered_as_levels(table: CellTable, terms: list[str]) -> list[str]:
    """Give levels to the columns that number runs, since a slope through those numbers corrects for nothing.

    A formula is left as it is, and the levels join its slope.
    """

    def numbers_runs(name: str) -> bool:
        values = table.column(name)
        return values is not None and _is_numbered(name, values)

    plain = [levels_term(term) if numbers_runs(term) else term for term in terms]
    in_formulas = []
    for term in terms:
        summands = term.rpartition("~")[2].split("+")
        in_formulas += [summand.strip(" `") for summand in summands if summand != term]
    return plain + [levels_term(name) for name in in_formulas if numbers_runs(name)]


def _as_categories(frame: pd.DataFrame) -> pd.Series:
    """The first column, whether or not its values are numbers."""
    return frame.iloc[:, 0].astype("category").cat.remove_unused_categories()


class _Reader:
    """Turns each kind of covariate into columns, and adds its remarks to `notes`."""

    def __init__(self, table: CellTable, terms: list[str], notes: Notes) -> None:
        self._table = table
        self._terms = terms
        self._notes = notes

    def term(self, term: str) -> dict[str, Array]:
        """A column of `obs`, an entry of `obsm`, or a formula."""
        if is_formula(term) and self._table.find(term) is None:
            return self._formula(term)
        columns: dict[str, Array] = {}
        for name, values in self._table.read(term).items():
            columns |= self._encode(str(name), values)
        return columns

    def factor(self, name: str) -> dict[str, Array]:
        """A level for each value, of which every cell must have one."""
        return self._encode(name, _as_categories(self._table.read(name)))

    def levels(self, name: str) -> dict[str, Array]:
        """A level for each value, and one for the cells without a value."""
        factor = _as_categories(self._table.require(name))
        if factor.hasnans:
            factor = factor.cat.add_categories("(missing)").fillna("(missing)")
        return self._encode(name, factor)

    def _encode(self, name: str, values: pd.Series) -> dict[str, Array]:
        """Numbers stay as they are. A factor gets an indicator for each level but the first."""
        if is_numeric_dtype(values):
            self._check_slope(name, values)
            return {name: values.to_numpy(float)}
        factor = self._as_factor(name, values)
        codes = factor.cat.codes.to_numpy()
        levels = factor.cat.categories
        if len(levels) == 1:
            # This is dropped later, with a warning.
            return {name: np.zeros(len(codes))}
        return {f"{name}[T.{level}]": codes == code for code, level in enumerate(levels) if code}

    def _as_factor(self, name: str, values: pd.Series) -> pd.Series:
        declared = values.astype("category")
        factor = declared.cat.remove_unused_categories()
        n_levels = len(factor.cat.categories)
        if n_levels > MAX_LEVELS or n_levels > len(values) / 2:
            raise ValueError(
                f"The covariate {name!r} has {n_levels:,} levels in {len(values):,} cells, too many to estimate "
                f"(at most {MAX_LEVELS:,}). Leave it out or, if it is a number stored as text, convert it."
            )
        if empty := [level for level in declared.cat.categories if level not in factor.cat.categories]:
            self._notes.add(f"Dropped the levels {some(empty)} of {name!r}, which no cell has.", Loudness.USER_WARNING)
        return factor

    def _check_slope(self, name: str, values: pd.Series) -> None:
        if _is_numbered(name, values):
            term = name if name.isidentifier() else f"`{name}`"
            self._notes.add(
                f"The covariate {name!r} has {values.nunique():,} whole numbers, and is fitted as one slope. If they "
                f"number lanes or samples, write 'C({term})' in its place. 'I({term})' keeps the slope without this "
                "warning.",
                Loudness.WARNING,
            )

    def _variable(self, formula: Formula, name: str) -> pd.Series | Array:
        frame = self._table.read(name)
        if name not in frame:
            raise ValueError(f"A formula takes `obs` columns. List {name!r} beside it: [{formula.text!r}, {name!r}].")
        values = frame[name]
        if not is_numeric_dtype(values) or formula.has_as_factor(name):
            return self._as_factor(name, values)
        if formula.has_as_slope(name) and levels_term(name) not in self._terms:
            self._check_slope(name, values)
        return values.to_numpy(float)

    def _formula(self, text: str) -> dict[str, Array]:
        with reading_formula(text):
            formula = Formula(text)
            frame = pd.DataFrame(index=range(self._table.n_cells))
            for name in formula.variables:
                frame[name] = self._variable(formula, name)
            n_columns = formula.least_width(frame)
            if n_columns > MAX_LEVELS + MAX_COLUMNS:
                raise ValueError(
                    f"The formula {text!r} has at least {n_columns:,} columns. A design may have {MAX_COLUMNS} beside "
                    f"the {MAX_LEVELS:,} levels of one factor. Use fewer covariates, or cross fewer of them."
                )
            return formula.columns(frame)


def _check_size(columns: dict[str, Array], n_cells: int) -> None:
    n_dense = len(columns)
    if n_dense > MAX_COLUMNS:
        indicators, _ = longest_factor(list(columns.values()), n_cells)
        n_dense -= len(indicators)
    if n_dense > MAX_COLUMNS or len(columns) + _OTHER_PARAMETERS > n_cells:
        raise ValueError(
            f"The design has {len(columns)} columns for {n_cells:,} cells. It may have at most "
            f"{MAX_COLUMNS} beside the levels of one factor, and needs more cells than parameters. "
            "Use fewer covariates."
        )


class Covariates(NamedTuple):
    columns: dict[str, Array]
    #: The columns that the user asked for, and so should be told of if they are dropped.
    asked: set[str]
    notes: list[Note]


def read_covariates(table: CellTable, terms: list[str], factor: str | None = None) -> Covariates:
    """The design's columns. `factor` is a further column of `obs`, which gets a level for each value."""
    columns: dict[str, Array] = {}
    with Notes() as notes:
        reader = _Reader(table, terms, notes)
        for term in terms:
            if not column_of(term):
                columns |= reader.term(term)
        asked = set(columns)
        for name in filter(None, map(column_of, terms)):
            columns |= reader.levels(name)
        _check_size(columns, table.n_cells)
        if factor is not None:
            columns |= reader.factor(factor)
    return Covariates(columns, asked, notes)
