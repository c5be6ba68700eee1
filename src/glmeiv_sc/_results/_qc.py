"""The record of `pp.qc`, which holds that of the call before it under `earlier`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ._storable import restored


def qc_record(entry: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of what each call was asked, and what it removed."""
    record = {"params": dict(entry["params"]), "results": entry["results"].copy()}
    if "earlier" in entry:
        record["earlier"] = qc_record(entry["earlier"])
    return record


def qc_runs(entry: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Each call's record, from the first."""
    return [*qc_runs(entry["earlier"]), entry] if "earlier" in entry else [entry]


def table_of_runs(entry: Mapping[str, Any]) -> pd.DataFrame:
    tables = [restored(run["results"]).assign(run=number) for number, run in enumerate(qc_runs(entry), 1)]
    return pd.concat(tables, ignore_index=True)
