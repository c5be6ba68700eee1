"""A stored fit, brought back together with the data that it was made from."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData

from .._analysis._candidates import summed_counts
from .._analysis._fit import Outcome, fit, resolve
from .._analysis._options import GLMEIV, Method, Options
from .._analysis._prepare import build_screen, prepare
from .._analysis._prepared import Prepared
from .._analysis._thresholds import thresholding
from .._engine._runner import Runner
from .._messages import quiet_repeat
from .._screen._inputs import Inputs
from .._screen._pairs import find_genes
from .._screen._screen import Screen, same_fingerprint
from .._screen._storage import estimator_of, outdated, read_entry, read_params, restored
from .._types import Floats, Marks, Theta
from ..get._selection import Effects
from ..model._paper._all_cells import posterior_at
from ..model._parameters import from_user_scale, parameter_names
from ..model._status import Status
from ._regression import assigned
from ._run import global_rows


def stored_method(params: dict[str, Any]) -> Method:
    if params.get("method") == "thresholded_regression":
        return thresholding(params["threshold"])
    if params.get("calls") == "(a matrix)":
        raise ValueError("That result was fitted on a matrix of calls. Put them in a layer, and fit it by name.")
    return assigned(params.get("calls")) if params.get("method") == "assigned_regression" else GLMEIV


def rebuild_screen(mdata: MuData, params: dict[str, Any]) -> Screen:
    """The cells and design of a stored fit."""
    options = Options.stored(params, mdata)
    with quiet_repeat():
        return build_screen(
            Inputs(mdata, options), options, replace(stored_method(params), estimator=estimator_of(params))
        )


class StoredFit:
    def __init__(self, mdata: MuData, key: str) -> None:
        self.mdata, self.key = mdata, key
        self.entry = read_entry(mdata, key, "tl.glmeiv", needs="coefficients")
        self.params, self.effects = read_params(self.entry), Effects(mdata, key)

    def _stale(self, what: str) -> ValueError:
        return ValueError(f"`uns[{self.key!r}]` no longer fits the object: {what} changed after the fit. Fit it again.")

    def _stored_depth(self, screen: Screen) -> Floats | None:
        # The effects among responders need more of the depth than its values.
        stored = None if self.params.get("responders") else self.mdata.obsm.get(f"{self.key}_depth")
        depth = None if stored is None else np.asarray(stored)[global_rows(screen.inputs)[screen.cells.grna_rows], 0]
        return depth if depth is not None and np.isfinite(depth).all() else None

    @cached_property
    def prepared(self) -> Prepared:
        options, method = Options.stored(self.params, self.mdata), stored_method(self.params)
        # A later release may know more of the controls, and would choose otherwise.
        control = "complement" if self.params.get("controls") == "complement" else options.control
        options = replace(options, calibrate=False, control=control)
        method = replace(method, is_first_release="size_factor" not in self.params, estimator=estimator_of(self.params))
        with quiet_repeat():
            prepared = prepare(Inputs(self.mdata, options), options, method, Runner(), depth=self._stored_depth)
        if not same_fingerprint(prepared.screen.fingerprint(), self.entry["fingerprint"]):
            raise self._stale("its cells, library sizes or covariates")
        return prepared

    @property
    def screen(self) -> Screen:
        return self.prepared.screen

    def counts(self, gene: str, target: str) -> tuple[Floats, Floats]:
        """A pair's gene and guide counts in the fitted cells."""
        inputs = self.screen.inputs
        column, group = find_genes(inputs.modalities.rna, [gene])[0], inputs.library.group(target)
        n_umis = restored(self.entry["targets"]).drop_duplicates("target").set_index("target")["n_umis"][target]
        if column < 0 or group is None or not np.isclose(inputs.guides.totals.column_sums[list(group)].sum(), n_umis):
            raise self._stale(f"the gene {gene!r} or the guides of {target!r}")
        return self.screen.gene_counts(column), summed_counts(self.screen.guides, group)

    def refit(self, rows: pd.DataFrame) -> Outcome:
        """Some of the stored pairs once more, for what was not stored of them."""
        pairs = resolve(self.screen.inputs, rows[["gene", "target"]], replace(self.prepared.options, on_missing="skip"))
        with quiet_repeat():
            outcome = fit(self.prepared, pairs, keep_posteriors=len(rows) == self.prepared.n_groups)
        gap = np.abs(outcome.results["estimate"].to_numpy() - rows["estimate"].to_numpy())
        known, most = rows["estimate"].notna().to_numpy(), 0.1
        if outdated(self.params):
            # Today's estimator stands in for the one that is gone, and differs most where there are few UMIs.
            known, most = (rows["status"] == Status.OK.label).to_numpy() & np.isfinite(gap), 3.0
        if not (gap <= most * np.fmax(rows["std_error"].to_numpy(), outcome.results["std_error"].to_numpy()))[
            known
        ].all():
            raise self._stale("its counts or its guides' targets")
        return outcome

    def _theta(self, row: int) -> Theta:
        """A pair's parameters on the solver's scale."""
        screen, stored = self.screen, self.entry["coefficients"]
        sides = {"gene": screen.family, "grna": screen.grna_family}
        names = parameter_names(sides, self.params.get("design", []), mixture=True)
        estimate = np.zeros(len(names))
        estimate[[name is not None for name in names]] = stored["estimate"][row]
        estimate[[name is None for name in names]] = [np.log(f.dispersion) for f in sides.values() if f.dispersion]
        return from_user_scale(estimate, screen.cells.design.scaling)

    def used(self, target: str, group: int = 0) -> Marks | None:
        """Marks the cells whose gene counts entered a target's pairs in one group; None for all."""
        part, (own,) = list(self.prepared.by_group(self.prepared.targets([target])[0]))[group]
        return part.controls.used(own.comparison, self.screen.cells.n)

    def _computed_posterior(self, pair: pd.DataFrame) -> Floats:
        gene, target, status = pair[["gene", "target", "status"]].iloc[0]
        y, counts = self.counts(gene, target)
        if self.prepared.is_pooled or "coefficients" not in self.entry or len(pair) > 1:
            posterior = self.refit(pair).posterior
            assert posterior is not None
            return posterior.toarray().sum(axis=1)
        theta, used = self._theta(pair.index[0]), self.used(target)
        return posterior_at(self.screen.model, y, counts, theta, status == Status.ANCHORED.label) * (
            1.0 if used is None else used
        )

    def posterior(self, gene: str, target: str) -> pd.Series:
        if self.params["method"] != GLMEIV.name:
            raise ValueError(f"`uns[{self.key!r}]` is a regression on calls, which has no posterior.")
        pair, stored = self.effects.pair(gene, target), self.mdata.obsm.get(f"{self.key}_posterior")
        values = np.zeros(self.mdata.n_obs)
        if pair["estimate"].isna().all():
            values[:] = np.nan
        elif stored is not None and stored.shape[1] == len(self.effects):
            values[:] = stored[:, pair.index.to_numpy()].toarray().sum(axis=1)
        else:
            values[global_rows(self.screen.inputs)[self.screen.cells.grna_rows]] = self._computed_posterior(pair)
        return pd.Series(values, self.mdata.obs_names, name=f"{gene} ~ {target}")
