"""A stored fit, brought back together with the data that it was made from."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData

from .._comparison._cells import build_screen
from .._comparison._comparison import Comparison
from .._comparison._targets import by_group, find_targets
from .._estimator._effects import Detail
from .._guides._candidates import summed_counts
from .._messages import quiet_repeat
from .._paper._all_cells import posterior_at
from .._results import _migrate as older
from .._results._entries import read_params, restored
from .._results._fingerprints import moments, same_moments
from .._results._stale import read_current, read_entry
from .._results._table import StoredEffects
from .._runtime._runner import Runner
from .._screen._pairs import Pairs, find_genes
from .._screen._screen import Screen
from .._statistics._parameters import from_user_scale, parameter_names
from .._statistics._status import Status
from .._types import Floats, Marks, Theta
from ._driver import fit
from ._follow import global_rows, known_from, prepare_in, stored_method
from ._outcome import Outcome


def fits_the_cells(mdata: MuData, entry: Mapping[str, Any]) -> bool:
    params = read_params(entry)
    options = older.stored_options(params, mdata)
    with quiet_repeat():
        screen = build_screen(older.inputs_of(mdata, params, options), options, stored_method(params))
    return same_moments(moments(screen), entry["fingerprint"])


class StoredFit:
    def __init__(self, mdata: MuData, key: str, runner: Runner | None = None) -> None:
        """A tool gives its `runner`. It stores what it finds, and so refuses a stale fit."""
        self.mdata, self.key, self.runner = mdata, key, runner or Runner()
        self.is_for_tool = runner is not None
        self.entry = (read_current if runner else read_entry)(mdata, key, "tl.glmeiv", needs="coefficients")
        self.params, self.effects = read_params(self.entry), StoredEffects(mdata, key)

    def _stale(self, what: str) -> ValueError:
        return ValueError(f"`uns[{self.key!r}]` no longer fits the object: {what} changed after the fit. Fit it again.")

    @cached_property
    def comparison(self) -> Comparison:
        options, method = older.stored_options(self.params, self.mdata), stored_method(self.params)
        # A later release may know more of the controls, and would choose otherwise.
        if self.params.get("controls") == "complement" or (method.name, options.grna_model) == ("glmeiv", "paper"):
            options = replace(options, control=self.params.get("controls", options.control))
        inputs = older.inputs_of(self.mdata, self.params, options)
        # The effects among responders need more of the depth than its values.
        stored = None if options.responders else self.mdata.obsm.get(f"{self.key}_depth")
        depth = None if stored is None else np.asarray(stored)[global_rows(inputs), 0]
        known = known_from(self.entry)._replace(depth=depth)
        if not self.is_for_tool:
            # Posteriors and figures need no errors.
            options = replace(options, calibrate=False)
            known = known._replace(verdict=known.verdict and known.verdict._replace(is_widened=False))
        with quiet_repeat():
            comparison = prepare_in(inputs, options, method, self.runner, known)
        if not same_moments(moments(comparison.screen), self.entry["fingerprint"]):
            raise self._stale("its cells, library sizes or covariates")
        return comparison

    @property
    def screen(self) -> Screen:
        return self.comparison.screen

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
        pairs = Pairs.resolve(
            rows[["gene", "target"]], self.screen.inputs.modalities, self.screen.inputs.library, "skip"
        )
        with quiet_repeat():
            is_one_pair = len(rows) == self.comparison.n_groups
            outcome = fit(
                self.comparison, pairs, self.runner, Detail.POSTERIORS if is_one_pair else Detail.COEFFICIENTS
            )
        gap = np.abs(outcome.effects.estimate - rows["estimate"].to_numpy())
        known, most = rows["estimate"].notna().to_numpy(), 0.1
        if older.outdated(self.params) or (older.estimator_of(self.params) == 1 and not self.comparison.is_glmeiv):
            # Today's estimator stands in for the one that is gone, and differs most where there are few UMIs.
            known, most = (rows["status"] == Status.OK.label).to_numpy() & np.isfinite(gap), 3.0
        if not (gap <= most * np.fmax(rows["std_error"].to_numpy(), outcome.effects.std_error))[known].all():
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
        part, (own,) = list(by_group(self.comparison, find_targets(self.comparison, [target])[0]))[group]
        return part.controls.used(own.pair_cells, self.screen.cells.n)

    def _computed_posterior(self, pair: pd.DataFrame) -> Floats:
        gene, target, status = pair[["gene", "target", "status"]].iloc[0]
        y, counts = self.counts(gene, target)
        if (
            self.comparison.is_pooled
            or self.screen.inputs.is_labelled
            or "coefficients" not in self.entry
            or len(pair) > 1
        ):
            posterior = self.refit(pair).effects.posteriors
            assert posterior is not None
            return posterior.toarray().sum(axis=0)
        theta, used = self._theta(pair.index[0]), self.used(target)
        return posterior_at(self.screen.model, y, counts, theta, status == Status.ANCHORED.label) * (
            1.0 if used is None else used
        )

    def posterior(self, gene: str, target: str) -> pd.Series:
        if self.params["method"] != "glmeiv":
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
