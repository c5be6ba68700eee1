"""Covariates that are given as a formula. formulaic is slow to import, so it is imported only where one is read."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._messages import some
from .._statistics._design import is_indicator
from .._types import Array

#: Text in quotes, or else a dotted name that is no call and is not NumPy's.
_QUOTED_OR_DOTTED = re.compile(r"(`[^`]*`|'[^']*'|\"[^\"]*\")|(?<![\w.])(?!np\.)([A-Za-z_]\w*(?:\.\w+)+)(?![\w.(])")
#: A polynomial or a spline, and its number of columns.
_BASIS = re.compile(r"(?:poly|bs|cr|cs|cc)\([^,]*,\s*(?:df|degree)?\s*=?\s*(\d+)")


def is_formula(text: str) -> bool:
    return bool(re.search(r"[~+*(]", text))


def _model_matrix(formula: Any, frame: pd.DataFrame) -> Any:
    from formulaic import model_matrix

    with np.errstate(all="ignore"):
        return model_matrix(formula, frame, na_action="ignore", context={}, output="sparse")


class Formula:
    """The right-hand side of a formula."""

    def __init__(self, text: str) -> None:
        import formulaic

        self.text = text
        self._right = text.rpartition("~")[2]
        # formulaic would read Seurat's `percent.mt` as an attribute, and `np.log(x)` is one.
        quoted = _QUOTED_OR_DOTTED.sub(lambda match: match[1] or f"`{match[2]}`", self._right)
        # The model always has an intercept, so factors are coded against it.
        self._terms: Any = formulaic.Formula(f"{quoted} + 1")

    @property
    def variables(self) -> list[str]:
        """The names of the columns that it reads."""
        factors = [factor for term in self._terms for factor in term.factors]
        literal = {name for factor in factors for name in re.findall(r"`([^`]*)`", factor.expr)}
        literal |= {factor.expr for factor in factors if factor.eval_method.value == "lookup"}
        # formulaic gives a dotted name only up to its first dot.
        stems = {name.partition(".")[0] for name in literal if "." in name}
        required = set(map(str, self._terms.required_variables)) - stems - {"np"}
        return sorted(literal | required)

    def has_as_factor(self, name: str) -> bool:
        """Whether it has `C(name)`."""
        pattern = rf"C\(`?{re.escape(name.replace(' ', ''))}`?[,)]"
        return bool(re.search(pattern, self._right.replace(" ", "")))

    def has_as_slope(self, name: str) -> bool:
        """Whether the bare name is one of its terms."""
        return name in map(str, self._terms)

    def least_width(self, frame: pd.DataFrame) -> int:
        """Count its columns without making them, since a cross of large factors would not fit in memory."""

        @cache
        def width(factor: str) -> int:
            if factor in frame:
                return 1 if pd.api.types.is_numeric_dtype(frame[factor]) else frame[factor].nunique() - 1
            if basis := _BASIS.match(factor):
                return int(basis[1])
            return _model_matrix(f"{{{factor}}}", frame).shape[1] - 1

        terms = [term for term in self._terms if str(term) != "1"]
        return sum(math.prod(width(factor.expr) for factor in term.factors) for term in terms)

    def columns(self, frame: pd.DataFrame) -> dict[str, Array]:
        """All but the intercept. An indicator is held as booleans."""
        matrix = _model_matrix(self._terms, frame)
        by_column = sparse.csc_matrix(matrix)
        columns = {}
        for place, name in enumerate(matrix.model_spec.column_names):
            if name != "Intercept":
                values = by_column[:, place].toarray()[:, 0].astype(float)
                columns[str(name)] = values > 0 if is_indicator(values) else values
        if faulty := [name for name, values in columns.items() if not np.isfinite(values).all()]:
            raise ValueError(f"The formula's terms {some(faulty)} are not finite in every cell, as with the log of 0.")
        return columns


@contextmanager
def reading_formula(text: str) -> Iterator[None]:
    """Refuse a formula that has a response, and put formulaic's errors in the user's terms."""
    from formulaic.errors import FormulaicError

    response, _, right = text.rpartition("~")
    if response.strip():
        raise ValueError(f"Leave the response out of the formula {text!r}: write '~{right}'.")
    try:
        yield
    except FormulaicError as error:
        raise ValueError(f"Cannot read the formula {text!r}: {str(error).splitlines()[0]}") from error


def variables_in(text: str) -> list[str]:
    """The columns that a formula reads. Text that only looks like a formula reads none."""
    from formulaic.errors import FormulaicError

    try:
        return Formula(text).variables
    except (FormulaicError, SyntaxError):
        return []
