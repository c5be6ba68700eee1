"""From `covariates` to the numeric columns of a design."""

import math
import re
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._messages import logger, near_matches, some, warn
from .._statistics._design import is_indicator, longest_factor
from .._types import Array, Indices, Names
from ._column_names import BARCODE_SUFFIX, Role, barcode_suffixes, role_of
from ._modalities import Modalities, positions

#: The cost of a fit grows with the square and the cube of the number of columns. The levels of one factor are cheap.
MAX_COLUMNS, MAX_LEVELS = 200, 2000
_LEVELS_TERM = re.compile(r"levels\((.+)\)")


def _have_same_values(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    return one.equals(other) or one.astype(object).equals(other.astype(object))


class CellTable:
    """Annotations of the cells in a fit, wherever in the object they are kept."""

    def __init__(self, modalities: Modalities, rna_rows: Indices | None, grna_rows: Indices) -> None:
        self._modalities = modalities
        self.n_cells = len(grna_rows)
        self._rows = {modalities.rna_mod: rna_rows, modalities.grna_mod: grna_rows}
        self._mods = dict(getattr(modalities.data, "mod", {})) if modalities.grna_mod else {}

    def rows(self, mod: str | None) -> Indices:
        """The cells' rows in a modality, or in the object itself; -1 where it lacks one."""
        if self._rows.get(mod) is None:
            names = self._holder(mod).obs_names, self._modalities.grna.obs_names
            found = self._modalities.global_rows if mod is None else positions(*names, repr(mod))
            self._rows[mod] = found[self._rows[self._modalities.grna_mod]]
        return np.asarray(self._rows[mod])

    def _holder(self, mod: str | None) -> Any:
        return self._modalities.data if mod is None else self._mods[mod]

    def _read(self, mod: str | None, slot: str, key: str) -> pd.DataFrame:
        values, rows = getattr(self._holder(mod), slot)[key], self.rows(mod)
        if slot == "obsm" and np.prod(values.shape[1:]) > MAX_COLUMNS:
            raise ValueError(f"`obsm[{key!r}]` has {values.shape[1]} columns; a design may have {MAX_COLUMNS}.")
        if slot == "obs":
            columns = {key: values.array}
        else:
            frame = pd.DataFrame(values.toarray() if sparse.issparse(values) else values)
            columns = {f"{key}[{name}]": column.array for name, column in frame.items()}
        return pd.DataFrame({name: own.take(rows, allow_fill=True) for name, own in columns.items()}, copy=False)

    def find(self, name: str) -> pd.DataFrame | None:
        """An `obs` column, as `column` or `mod:column`, or the columns of an `obsm` entry."""
        mod, _, key = name.partition(":")
        own = [m for m in (self._modalities.rna_mod, self._modalities.grna_mod) if m is not None]
        levels: list[tuple[list[Any], str]] = [([mod], key)] if mod in self._mods else []
        levels += [([None], name), (own, name), ([m for m in self._mods if m not in own], name)]
        for slot in ("obs", "obsm"):
            for mods, key in levels:
                holders = [m for m in mods if key in getattr(self._holder(m), slot) and key not in self._masks(m, slot)]
                if key.endswith("assigned_target") and self._modalities.grna_mod in holders:
                    # The genes have only a copy.
                    holders = [self._modalities.grna_mod]
                frames = [self._read(m, slot, key) for m in holders]
                if not all(_have_same_values(frame, frames[0]) for frame in frames[1:]):
                    choices = some(f"{m}:{key}" for m in holders)
                    raise ValueError(f"The modalities disagree on {key!r}. Choose one of {choices}.")
                if frames:
                    return frames[0].rename(columns={key: name})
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

    def _masks(self, mod: str | None, slot: str) -> list[str]:
        return list(self._mods) if mod is None and slot == "obsm" else []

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
        """With a value for every cell."""
        frame = self.require(name)
        for column in frame:
            values = frame[column]
            is_number = pd.api.types.is_numeric_dtype(values)
            missing = ~np.isfinite(values.to_numpy(float, na_value=np.nan)) if is_number else values.isna()
            if n_missing := int(missing.sum()):
                raise ValueError(
                    f"The covariate {column!r} is missing or infinite in {n_missing:,} of {len(values):,} cells. "
                    "Fill those values, or remove the cells."
                )
        return frame


def _as_factor(name: str, values: pd.Series) -> pd.Series:
    factor = values.astype("category")
    used = factor.cat.remove_unused_categories()
    n_levels = len(used.cat.categories)
    if n_levels > MAX_LEVELS or n_levels > len(values) / 2:
        raise ValueError(
            f"The covariate {name!r} has {n_levels:,} levels in {len(values):,} cells, too many to estimate "
            f"(at most {MAX_LEVELS:,}). Leave it out or, if it is a number stored as text, convert it."
        )
    if empty := [level for level in factor.cat.categories if level not in used.cat.categories]:
        warn(f"Dropped the levels {some(empty)} of {name!r}, which no cell has.")
    return used


def _is_numbered(name: str, values: pd.Series) -> bool:
    """Whether a column of numbers stands for runs or clusters, so that their order means nothing."""
    if not pd.api.types.is_numeric_dtype(values):
        return False
    numbers = values.to_numpy(float, na_value=np.nan)
    levels = np.unique(numbers)
    if not 2 < len(levels) <= len(numbers) / 20 or (levels % 1).any():
        return False
    if role_of(name) == Role.UNKNOWN:
        return bool(levels[0] in (0, 1) and levels[-1] <= 1.5 * len(levels))
    return role_of(name) in (Role.RUN, Role.STATE)


def _check_slope(name: str, values: pd.Series) -> None:
    if _is_numbered(name, values):
        term = name if name.isidentifier() else f"`{name}`"
        logger.warning(
            f"The covariate {name!r} has {values.nunique():,} whole numbers, and is fitted as one slope. If they "
            f"number lanes or samples, write 'C({term})' in its place. 'I({term})' keeps the slope without this "
            "warning."
        )


def _encode(name: str, values: pd.Series) -> dict[str, Array]:
    if pd.api.types.is_numeric_dtype(values):
        _check_slope(name, values)
        return {name: values.to_numpy(float)}
    factor = _as_factor(name, values)
    codes, levels = factor.cat.codes.to_numpy(), factor.cat.categories
    if len(levels) == 1:
        return {name: np.zeros(len(codes))}
    return {f"{name}[T.{level}]": codes == code for code, level in enumerate(levels) if code}


def factor_columns(table: CellTable, name: str) -> dict[str, Array]:
    """Whether or not its values are numbers."""
    return _encode(name, table.read(name).iloc[:, 0].astype("category").cat.remove_unused_categories())


def levels_term(name: str) -> str:
    """The covariate that has a level for each value of a column, and one for the cells without a value."""
    return f"levels({name})"


def numbered_as_levels(table: CellTable, terms: list[str]) -> list[str]:
    """A slope through the numbers of runs corrects for nothing. In a formula, the levels join the slope."""

    def is_runs(name: str) -> bool:
        values = table.column(name)
        return values is not None and _is_numbered(name, values)

    plain = [levels_term(term) if is_runs(term) else term for term in terms]
    in_formulas = (part.strip(" `") for term in terms for part in term.rpartition("~")[2].split("+") if part != term)
    return plain + [levels_term(name) for name in in_formulas if is_runs(name)]


def column_of(term: str) -> str | None:
    """The reverse of `levels_term`. None for any other covariate."""
    found = _LEVELS_TERM.fullmatch(term)
    return found[1] if found else None


def _level_columns(table: CellTable, name: str) -> dict[str, Array]:
    factor = table.require(name).iloc[:, 0].astype("category").cat.remove_unused_categories()
    if factor.hasnans:
        factor = factor.cat.add_categories("(missing)").fillna("(missing)")
    return _encode(name, factor)


def _is_formula(name: str) -> bool:
    return bool(re.search(r"[~+*(]", name))


def _parse(text: str) -> Any:
    from formulaic import Formula

    # formulaic would read Seurat's `percent.mt` as an attribute, and `np.log(x)` is one.
    dotted = r"(`[^`]*`|'[^']*'|\"[^\"]*\")|(?<![\w.])(?!np\.)([A-Za-z_]\w*(?:\.\w+)+)(?![\w.(])"
    right = re.sub(dotted, lambda found: found[1] or f"`{found[2]}`", text.rpartition("~")[2])
    # The model always has an intercept, so factors are coded against it.
    return Formula(f"{right} + 1")


def _variables_of(formula: Any) -> list[str]:
    quoted = {name for term in formula for factor in term.factors for name in re.findall(r"`([^`]*)`", factor.expr)}
    quoted |= {own.expr for term in formula for own in term.factors if own.eval_method.value == "lookup"}
    # It gives a dotted name only up to its first dot.
    stems = {name.partition(".")[0] for name in quoted if "." in name}
    return sorted(quoted | set(map(str, formula.required_variables)) - stems - {"np"})


def variables(covariates: Names) -> list[str]:
    """The names that the covariates may read."""
    names = [column_of(term) or term for term in as_list(covariates)]
    for text in filter(_is_formula, list(names)):
        from formulaic.errors import FormulaicError

        with suppress(FormulaicError, SyntaxError):
            names += _variables_of(_parse(text))
    return names


def _check_width(formula: Any, frame: pd.DataFrame, text: str) -> None:
    """Count the columns before any are made."""
    from formulaic import model_matrix

    @cache
    def width(factor: str) -> int:
        if factor in frame:
            return 1 if pd.api.types.is_numeric_dtype(frame[factor]) else frame[factor].nunique() - 1
        if basis := re.match(r"(?:poly|bs|cr|cs|cc)\([^,]*,\s*(?:df|degree)?\s*=?\s*(\d+)", factor):
            return int(basis[1])
        return model_matrix(f"{{{factor}}}", frame, na_action="ignore", context={}, output="sparse").shape[1] - 1

    widths = [math.prod(width(own.expr) for own in term.factors) for term in formula if str(term) != "1"]
    if sum(widths) > MAX_LEVELS + MAX_COLUMNS:
        raise ValueError(
            f"The formula {text!r} has at least {sum(widths):,} columns. A design may have {MAX_COLUMNS} beside the "
            f"{MAX_LEVELS:,} levels of one factor. Use fewer covariates, or cross fewer of them."
        )


def _from_formula(table: CellTable, text: str, all_terms: list[str]) -> dict[str, Array]:
    from formulaic import model_matrix
    from formulaic.errors import FormulaicError

    left, _, right = text.rpartition("~")
    if left.strip():
        raise ValueError(f"Leave the response out of the formula {text!r}: write '~{right}'.")
    try:
        formula, frame = _parse(text), pd.DataFrame(index=range(table.n_cells))
        for name in _variables_of(formula):
            found = table.read(name)
            if name not in found:
                raise ValueError(f"A formula takes `obs` columns. List {name!r} beside it: [{text!r}, {name!r}].")
            numeric = pd.api.types.is_numeric_dtype(found[name])
            frame[name] = found[name].to_numpy(float) if numeric else _as_factor(name, found[name])
            if re.search(rf"C\(`?{re.escape(name.replace(' ', ''))}`?[,)]", right.replace(" ", "")):
                frame[name] = _as_factor(name, found[name])
            elif numeric and name in map(str, formula) and levels_term(name) not in all_terms:
                _check_slope(name, found[name])
        with np.errstate(all="ignore"):
            _check_width(formula, frame, text)
            matrix = model_matrix(formula, frame, na_action="ignore", context={}, output="sparse")
    except FormulaicError as error:
        raise ValueError(f"Cannot read the formula {text!r}: {str(error).splitlines()[0]}") from error
    columns, names, matrix = {}, matrix.model_spec.column_names, sparse.csc_matrix(matrix)
    for j, name in enumerate(names):
        if name != "Intercept":
            values = matrix[:, j].toarray()[:, 0].astype(float)
            columns[str(name)] = values > 0 if is_indicator(values) else values
    if bad := [name for name, values in columns.items() if not np.isfinite(values).all()]:
        raise ValueError(f"The formula's terms {some(bad)} are not finite in every cell, as with the log of 0.")
    return columns


def as_list(covariates: Names) -> list[str]:
    names = [covariates] if isinstance(covariates, str) else list(() if covariates is None else covariates)
    if isinstance(covariates, pd.DataFrame) or not all(isinstance(name, str) for name in names):
        raise TypeError("`covariates` takes names or a formula. Put the values in `obs` or `obsm`, and name them.")
    return [str(name) for name in dict.fromkeys(names)]


def read_covariates(table: CellTable, covariates: Names) -> tuple[dict[str, Array], set[str]]:
    """The design's columns, and those of them that the user named one by one, and should be told the fate of."""
    columns: dict[str, Array] = {}
    terms = as_list(covariates)
    for term in terms:
        if column_of(term):
            continue
        if _is_formula(term) and table.find(term) is None:
            columns |= _from_formula(table, term, terms)
            continue
        for column, values in table.read(term).items():
            columns |= _encode(str(column), values)
    asked = set(columns)
    for name in filter(None, map(column_of, terms)):
        columns |= _level_columns(table, name)
    n_levels = len(longest_factor(list(columns.values()), table.n_cells)[0]) if len(columns) > MAX_COLUMNS else 0
    if len(columns) - n_levels > MAX_COLUMNS or len(columns) + 5 > table.n_cells:
        raise ValueError(
            f"The design has {len(columns)} columns for {table.n_cells:,} cells. It may have at most "
            f"{MAX_COLUMNS} beside the levels of one factor, and needs more cells than parameters. "
            "Use fewer covariates."
        )
    return columns, asked
