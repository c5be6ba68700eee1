"""An entry of `uns`: what a tool stores, and how it is found again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._comparison._comparison import Method
from .._estimator._effects import ESTIMATOR
from .._estimator._packing import UNANSWERED
from .._messages import near_matches
from .._options import CONTRAST, Options
from .._screen._design import as_list
from .._screen._inputs import Inputs
from ._fingerprints import A_MATRIX
from ._migrate import migrate

#: Raise this with any change that an earlier release would misread, and let `migrate` bring older entries up to it.
SCHEMA_VERSION = 6


def _lowest_schema(params: Mapping[str, Any], contents: Mapping[str, Any]) -> int:
    """The first schema that could hold an entry, so that as many releases as possible can open it."""
    estimator = params.get("estimator", 0)
    if estimator >= 3:
        return 6
    if UNANSWERED in contents.get("matrices", ()):
        return 5
    if estimator == 2:
        return 4
    if params.keys() & CONTRAST:
        return 3
    return 2


def make_entry(tool: str, params: Mapping[str, Any], made_from: Mapping[str, str], **contents: Any) -> dict[str, Any]:
    """An entry for `uns`, whose tables must be `storable`. Options that are None or empty are left out."""
    kept = {name: value for name, value in params.items() if value is not None and np.size(value)}
    return {
        "schema_version": _lowest_schema(kept, contents),
        "tool": tool,
        "params": kept,
        "made_from": dict(made_from),
        **contents,
    }


def option_params(options: Options, inputs: Inputs) -> dict[str, Any]:
    """The options as plain values. Those that define the contrast are left out while they have their defaults."""
    params = {
        name: value for name, value in vars(options).items() if name not in CONTRAST or value != getattr(Options, name)
    }
    family, grna_family = options.families
    params |= family.as_options()
    params |= {f"grna_{name}": value for name, value in grna_family.as_options().items()}
    params["rna_mod"] = inputs.modalities.rna_mod
    params["grna_mod"] = inputs.modalities.grna_mod
    params["covariates"] = as_list(options.covariates)
    return params


def method_params(method: Method) -> dict[str, Any]:
    params: dict[str, Any] = {}
    if method.name == "thresholded_regression":
        params["threshold"] = method.threshold
    elif method.name == "assigned_regression":
        params["calls"] = name_of(method.calls)
    return params | {"method": method.name, "estimator": ESTIMATOR}


def name_of(calls: Any) -> str | None:
    """What stands for a `calls` argument among the stored options."""
    return calls if calls is None or isinstance(calls, str) else A_MATRIX


def check_version(entry: Mapping[str, Any], where: str) -> None:
    version = int(entry["schema_version"])
    if version > SCHEMA_VERSION:
        raise ValueError(
            f"{where} has schema version {version}, and this release reads up to {SCHEMA_VERSION}. "
            "Upgrade glmeiv-sc to open it."
        )


def find_entry(data: Any, key: str, made_by: str | None = None, needs: str = "results") -> Mapping[str, Any]:
    """The result under a key, in today's form. It must have the part that the caller `needs`."""
    entry = data.uns.get(key)
    if not made_by:
        made_by = "pp.qc" if key == "qc" else f"tl.{key}"
    if not isinstance(entry, Mapping) or "schema_version" not in entry:
        raise KeyError(f"There is no result in `uns[{key!r}]`{near_matches(key, data.uns)}. Run `gs.{made_by}` first.")
    check_version(entry, f"`uns[{key!r}]`")
    # A result of all targets against all genes has arrays in place of both tables.
    has_arrays_instead = "matrices" in entry and needs in ("results", "coefficients")
    if needs not in entry and not has_arrays_instead:
        raise KeyError(f"`uns[{key!r}]` is not a result of `gs.{made_by}`: it has no {needs!r}.")
    return migrate(entry)


def read_params(entry: Mapping[str, Any]) -> dict[str, Any]:
    """An entry's options as plain Python values."""
    return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in entry["params"].items()}
