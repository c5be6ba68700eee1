"""A stored fit, brought back together with the data that it was made from."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData

from .._comparison._cells import build_screen
from .._comparison._comparison import Comparison, Known
from .._comparison._targets import by_group, find_targets
from .._estimator._effects import Detail, Effects
from .._guides._candidates import summed_counts
from .._messages import quiet_repeat
from .._options import Options
from .._paper._all_cells import posterior_at
from .._results._by_cell import own_matrix
from .._results._entries import read_params
from .._results._fingerprints import moments, same_moments
from .._results._levels import with_fitted_levels
from .._results._migrate import inputs_of, is_repeatable, stored_options
from .._results._stale import read_current, read_entry
from .._results._storable import restored
from .._results._table import StoredEffects
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._screen._pairs import Pairs, find_genes
from .._screen._screen import Screen
from .._statistics._parameters import from_user_scale, parameter_names
from .._statistics._status import Status
from .._types import Floats, Marks, Theta
from ._driver import fit
from ._follow import known_from, prepare_in, stored_method
from ._outcome import Outcome, coefficient_table
from ._storing import global_rows

#: By how many standard errors a refit may miss the stored estimate: with the same estimator, and with a later one.
_TOLERANCE = 0.1
_TOLERANCE_OF_STAND_IN = 3.0


def fits_the_cells(mdata: MuData, entry: Mapping[str, Any]) -> bool:
    """Whether the object's cells, library sizes and covariates are those of a fit."""
    params = read_params(entry)
    options = stored_options(params, mdata)
    inputs = inputs_of(with_fitted_levels(mdata, entry), params, options)
    with quiet_repeat():
        screen = build_screen(inputs, options, stored_method(params))
    return same_moments(moments(screen), entry["fingerprint"])


class StoredFit:
    """Works out again what a fit did not store, and refuses to if the data are no longer those of the fit."""

    def __init__(self, mdata: MuData, key: str, runner: Runner | None = None) -> None:
        """A tool gives its `runner`. It stores what it finds, so it refuses a stale fit, where a reader only warns."""
        self.mdata = mdata
        self.key = key
        self.runner = runner or Runner()
        self._is_for_tool = runner is not None
        read = read_current if self._is_for_tool else read_entry
        self.entry = read(mdata, key, "tl.glmeiv", needs="coefficients")
        self.params = read_params(self.entry)
        self.effects = StoredEffects(mdata, key)

    def _stale(self, what: str) -> ValueError:
        return ValueError(f"`uns[{self.key!r}]` no longer fits the object: {what} changed after the fit. Fit it again.")

    # The comparison

    def _options(self) -> Options:
        options = stored_options(self.params, self.mdata)
        controls = self.params["controls"]
        is_papers_model = self.params["method"] == "glmeiv" and options.grna_model == "paper"
        if controls == "complement" or is_papers_model:
            # The choice of controls is not made again, since it could now come out otherwise.
            options = replace(options, control=controls)
        if not self._is_for_tool:
            # Posteriors and figures need no errors.
            options = replace(options, calibrate=False)
        return options

    def _known(self, inputs: Inputs, options: Options) -> Known:
        known = known_from(self.entry)
        depth = self.mdata.obsm.get(f"{self.key}_depth")
        # The effects among responders need more of the depth than its values.
        if depth is not None and not options.responders:
            known = known._replace(depth=np.asarray(depth)[global_rows(inputs), 0])
        if known.verdict is not None and not self._is_for_tool:
            known = known._replace(verdict=known.verdict._replace(is_widened=False))
        return known

    @cached_property
    def comparison(self) -> Comparison:
        options = self._options()
        method = stored_method(self.params)
        inputs = inputs_of(with_fitted_levels(self.mdata, self.entry), self.params, options)
        known = self._known(inputs, options)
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
        (column,) = find_genes(inputs.modalities.rna, [gene])
        guides = inputs.library.guides_of(target)
        stored_umis = restored(self.entry["targets"]).drop_duplicates("target").set_index("target")["n_umis"][target]
        umis_by_guide = inputs.guides.totals.column_sums
        if column < 0 or guides is None or not np.isclose(umis_by_guide[list(guides)].sum(), stored_umis):
            raise self._stale(f"the gene {gene!r} or the guides of {target!r}")
        return self.screen.gene_counts(column), summed_counts(self.screen.guides, guides)

    def used(self, target: str, group: int = 0) -> Marks | None:
        """Marks the cells whose gene counts entered a target's pairs in one group. None stands for all."""
        targets, _ = find_targets(self.comparison, [target])
        in_group, (target_in_group,) = list(by_group(self.comparison, targets))[group]
        return in_group.controls.used(target_in_group.pair_cells, self.screen.cells.n)

    # Fitting some pairs again

    def _agrees(self, rows: pd.DataFrame, refitted: Effects) -> bool:
        """Whether a refit has found the stored estimates again."""
        gap = np.abs(refitted.estimate - rows["estimate"].to_numpy())
        error = np.fmax(rows["std_error"].to_numpy(), refitted.std_error)
        if is_repeatable(self.params, self.comparison.is_glmeiv):
            is_compared = rows["estimate"].notna().to_numpy()
            tolerance = _TOLERANCE
        else:
            # Today's estimator stands in for one that is gone, and differs most where there are few UMIs.
            is_compared = (rows["status"] == Status.OK.label).to_numpy() & np.isfinite(gap)
            tolerance = _TOLERANCE_OF_STAND_IN
        return bool((gap <= tolerance * error)[is_compared].all())

    def refit(self, rows: pd.DataFrame) -> Outcome:
        """Fit some of the stored pairs once more, for their coefficients. A single pair gets its posteriors too."""
        inputs = self.screen.inputs
        pairs = Pairs.resolve(rows[["gene", "target"]], inputs.modalities, inputs.library, "skip")
        is_one_pair = len(rows) == self.comparison.n_groups
        detail = Detail.POSTERIORS if is_one_pair else Detail.COEFFICIENTS
        with quiet_repeat():
            outcome = fit(self.comparison, pairs, self.runner, detail)
        if not self._agrees(rows, outcome.effects):
            raise self._stale("its counts or its guides' targets")
        return outcome

    def refitted_coefficients(self, rows: pd.DataFrame) -> dict[str, Any]:
        """The coefficients of some pairs, for a fit that stored none. The effect and its error stay the stored ones."""
        coefficients = coefficient_table(self.refit(rows))
        effect = list(coefficients["names"]).index("gene:effect")
        coefficients["estimate"][:, effect] = rows["estimate"]
        coefficients["std_error"][:, effect] = rows["std_error"]
        return coefficients

    # Posteriors

    def _theta(self, position: int) -> Theta:
        """A pair's parameters on the solver's scale."""
        families = {"gene": self.screen.family, "grna": self.screen.grna_family}
        names = parameter_names(families, self.params.get("design", []), mixture=True)
        # A dispersion that the user fixed has no name, and is not among the stored coefficients.
        is_stored = np.array([name is not None for name in names])
        estimate = np.zeros(len(names))
        estimate[is_stored] = self.entry["coefficients"]["estimate"][position]
        estimate[~is_stored] = [np.log(family.dispersion) for family in families.values() if family.dispersion]
        return from_user_scale(estimate, self.screen.cells.design.scaling)

    def _computed_posterior(self, pair: pd.DataFrame) -> Floats:
        """For the fitted cells. The paper's model has it from the stored coefficients, and the others from a refit."""
        gene, target, status = pair[["gene", "target", "status"]].iloc[0]
        gene_counts, guide_counts = self.counts(gene, target)
        is_papers_model = not (self.comparison.is_pooled or self.screen.inputs.is_labelled)
        if not (is_papers_model and "coefficients" in self.entry and len(pair) == 1):
            posteriors = self.refit(pair).effects.posteriors
            assert posteriors is not None
            return posteriors.toarray().sum(axis=0)
        theta = self._theta(pair.index[0])
        is_anchored = status == Status.ANCHORED.label
        posterior = posterior_at(self.screen.model, gene_counts, guide_counts, theta, is_anchored)
        is_used = self.used(target)
        return posterior if is_used is None else posterior * is_used

    def posterior(self, gene: str, target: str) -> pd.Series:
        """Each cell's chance of being perturbed under one pair's fit. A cell that the pair did not use has 0."""
        if self.params["method"] != "glmeiv":
            raise ValueError(f"`uns[{self.key!r}]` is a regression on calls, which has no posterior.")
        pair = self.effects.pair(gene, target)
        stored = own_matrix(self.mdata, self.key, "posterior")
        values = np.zeros(self.mdata.n_obs)
        if pair["estimate"].isna().all():
            values[:] = np.nan
        elif stored is not None and stored.shape[1] == len(self.effects):
            values[:] = stored[:, pair.index.to_numpy()].toarray().sum(axis=1)
        else:
            fitted_rows = global_rows(self.screen.inputs)[self.screen.cells.grna_rows]
            values[fitted_rows] = self._computed_posterior(pair)
        return pd.Series(values, self.mdata.obs_names, name=f"{gene} ~ {target}")
