"""What a stored fit recorded of its own making."""

from collections.abc import Mapping
from typing import Any, Literal

from mudata import MuData

from .._results._holder import FITS
from .._results._migrate import stored_options, tool_of
from .._results._stale import read_entry
from .._results._table import StoredEffects


def default_fit(mdata: MuData) -> str | None:
    """A fit under its tool's own name, or else the first under any. None if the screen has no fit."""
    keys = [*(tool.removeprefix("tl.") for tool in FITS), *mdata.uns]
    return next((key for key in keys if tool_of(mdata.uns.get(key)) in FITS), None)


def quality_control(mdata: MuData) -> Mapping[str, Any] | None:
    """The screen's record of `pp.qc`, if it has one."""
    entry = mdata.uns.get("qc")
    return entry if tool_of(entry) == "pp.qc" else None


class Record:
    def __init__(self, mdata: MuData, key: str) -> None:
        self.entry = read_entry(mdata, key, "tl.glmeiv", needs="coefficients")
        self.effects = StoredEffects(mdata, key)
        self.params = self.effects.params
        self.provenance = self.entry["provenance"]
        self.family, self.grna_family = stored_options(self.params).families
        # A fit that did not count its cells kept no copy of their quality control either.
        self.quality_control = self.provenance.get("qc") if "n_cells" in self.provenance else quality_control(mdata)

    @property
    def guide_model(self) -> str | None:
        """None for a fit on calls or labels."""
        model = self.params.get("grna_model")
        return model if model in ("pooled", "paper") else None

    @property
    def has_control_cells(self) -> bool:
        return bool(self.params["controls"] == "non-targeting")

    @property
    def is_two_step(self) -> bool:
        """Whether today's default estimator made the numbers."""
        return bool(self.provenance["solver"] == "default")

    @property
    def is_guarded(self) -> bool:
        """The paper's model has its guard only in the compiled families."""
        is_compiled = self.family.general is None and self.grna_family.general is None
        return self.guide_model == "paper" and is_compiled and not self.params["exact"]

    @property
    def depth(self) -> Literal["robust", "other genes", "given", "total"]:
        """A robust depth that was asked for is not always possible, and its reason says what took its place."""
        if self.params["size_factor"] == "total":
            return "given" if "library_size" in self.params else "total"
        reason = self.params["size_factor_reason"]
        if "robust" in reason:
            return "robust"
        return "other genes" if "without these" in reason else "given"

    @property
    def control_check(self) -> Mapping[str, Any] | None:
        """None unless control guides were tested."""
        check = self.entry.get("control_check")
        return check if check is not None and len(check["guides"]) else None
