"""`replicate=`: the default estimator on all cells and in each replicate, and from those the mean effect."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from .._comparison._cells import within_replicates
from .._comparison._controls import Target
from .._comparison._records import Fields, Prepared
from .._comparison._targets import by_group, find_targets
from .._effects._estimator import fit_grid_chunk, fit_listed_chunk
from .._effects._plan import DefaultPlan, make_default_plan
from .._estimator._chunks import grid_fields
from .._runtime._runner import Runner
from .._runtime._tasks import Result
from .._screen._gene_chunks import Chunk
from .._statistics import _rules as rules
from .._statistics._record import fields
from .._statistics._status import Status
from .._types import Floats, Indices
from ._mean_effect import SPREADS, AtEachSpread, at_each_spread, learn_prior, mean_effect

#: The spread is learned on this many of the best expressed genes, as far as that makes no more than this many pairs.
_MAX_GENES, _MIN_GENES, _MAX_PAIRS = 2000, 200, 1_000_000
#: Pairs that are combined at a time, which stay in the processor's cache.
_STEP = 4000
_FIELDS = ("estimate", "std_error")


def _kind(found: AtEachSpread) -> Indices:
    return np.searchsorted(rules.EFFECT_KINDS, np.abs(found.mean[0]) / np.sqrt(found.variance[0]))


def _in_replicates(parts: list[DefaultPlan], chunk: Chunk) -> Result:
    """Each field as lines × genes, a line being a target in a replicate."""
    found = fit_grid_chunk(parts, chunk)
    return {name: found[name] for name in _FIELDS}


@dataclass(frozen=True)
class OverReplicates:
    parts: list[DefaultPlan]
    #: Spreads × targets × how clear the pair's effect is. Replicates differ more in the genes that a target changes.
    priors: Floats
    #: The genes that they were learned on, and those genes' fields as targets × replicates × genes.
    columns: Indices
    scanned: Floats

    def _of_replicates(self, chunk: Chunk, genes: Indices, targets: Indices) -> Floats:
        """Fields × replicates × pairs."""
        places = np.searchsorted(self.columns, chunk.columns).clip(max=len(self.columns) - 1)
        is_new, found = self.columns[places] != chunk.columns, self.scanned[:, targets, :, places[genes]]
        if (new := is_new[genes]).any():
            own = Chunk(chunk.columns[is_new], [*compress(chunk.targets, is_new)], chunk.counts[:, is_new])
            if all(len(wanted) == self.priors.shape[1] for wanted in own.targets):
                values = np.reshape([*_in_replicates(self.parts, own).values()], (*self.scanned.shape[:3], -1))
                found[new] = values[:, targets[new], :, (is_new.cumsum() - 1)[genes[new]]]
            else:
                records = (fields(fit_listed_chunk(part, own)["records"]) for part in self.parts)
                found[new] = np.transpose([[part[name] for name in _FIELDS] for part in records])
        return found.transpose(1, 2, 0)

    def combine(self, named: Fields, chunk: Chunk) -> None:
        """In place. The fields have a value for each of the chunk's pairs, gene by gene."""
        genes, targets = (
            np.repeat(np.arange(len(chunk.targets)), [*map(len, chunk.targets)]),
            np.concatenate(chunk.targets),
        )
        parts, fitted = self._of_replicates(chunk, genes, targets), np.flatnonzero(np.isfinite(named["z"]))
        for at in np.array_split(fitted, len(fitted) // _STEP + 1):
            estimate, error, z = (named[name][at].astype(float) for name in (*_FIELDS, "z"))
            found, quantile = at_each_spread(*parts[..., at]), self.parts[0].settings.quantile
            # The interval must hold if the target does change the gene, however little of that shows.
            priors = self.priors[:, targets[at], _kind(found)], self.priors[:, targets[at], np.maximum(_kind(found), 1)]
            named["estimate"][at], factor, named["z"][at] = mean_effect(estimate, error, z, found, priors, quantile)
            for name in ("ci_low", "ci_high"):
                named[name][at] = named["estimate"][at] + factor * (named[name][at] - estimate)
            named["std_error"][at] *= factor
            named["inflation"][at] *= factor


def _in_each(prepared: Prepared, targets: list[Target]) -> list[DefaultPlan]:
    replicates = within_replicates(replace(prepared, groups=None))[0]
    options = replace(prepared.options, min_cells=min(prepared.options.min_cells or 0, rules.MIN_REPLICATE_CELLS))
    return [make_default_plan(*own) for own in by_group(replace(prepared, groups=replicates, options=options), targets)]


def _learn(scanned: Floats, n_library: int, wanted: list[int]) -> Floats:
    """Each kind of pair has a prior from the library's targets, and then each target one from its own pairs."""
    # With fewer UMIs, an estimate is too far from normal to show a spread.
    line, gene = np.nonzero(np.nansum(scanned[1] ** -2.0, axis=1) > rules.MAX_WALD_ERROR**-2)
    found = at_each_spread(*scanned[:, line, :, gene].transpose(1, 2, 0))
    kind, parent = _kind(found), (flat := np.full(len(SPREADS), 1 / len(SPREADS)))
    priors = np.empty((len(SPREADS), len(wanted), len(rules.EFFECT_KINDS) + 1))
    for k in range(priors.shape[2]):
        own, lines = found.likelihood[:, kind == k], line[kind == k]
        sample = own[:, : (n := np.searchsorted(lines, n_library)) : n // 10_000 + 1].copy()
        parent = learn_prior(sample, 0.8 * parent + 0.2 * flat, 2, 200)
        for place, target in enumerate(wanted):
            priors[:, place, k] = learn_prior(
                own[:, slice(*np.searchsorted(lines, [target, target + 1]))], parent, 10, 20
            )
    return priors


def over_replicates(prepared: Prepared, targets: list[Target], plan: DefaultPlan, runner: Runner) -> DefaultPlan:
    """The priors come from the library's targets and the best expressed genes, so they do not depend on the pairs."""
    controls, genes, parts = prepared.controls, prepared.screen.inputs.genes, _in_each(prepared, targets)
    known = {own.group: own for own in find_targets(prepared, list(controls.library.targeting))[0]}
    if controls.kept is not None:
        known = {group: own.within(controls.kept, controls.n_base > 0) for group, own in known.items()}
    n_library, known = len(known), known | {own.group: own for own in targets}
    n_genes = np.clip(_MAX_PAIRS // max(n_library, 1), _MIN_GENES, _MAX_GENES)
    columns = np.sort(np.argsort(-genes.totals.column_sums, kind="stable")[:n_genes])
    every = parts if [own.group for own in targets] == [*known] else _in_each(prepared, [*known.values()])
    found = runner.once("scan", lambda: grid_fields(_in_replicates, every, genes, columns, runner, len(known)))
    scanned = np.reshape([found[name] for name in _FIELDS], (len(_FIELDS), len(known), len(parts), -1))
    places = {group: k for k, group in enumerate(known)}
    wanted, status = [places[own.group] for own in targets], plan.facts["status"]
    is_alone = (status == Status.OK) & (sum(own.facts["status"] == Status.OK for own in parts) < 2)
    facts = plan.facts | {"status": np.where(is_alone, Status.TOO_FEW_REPLICATES, status)}
    replicates = OverReplicates(parts, _learn(scanned, n_library, wanted), columns, scanned[:, wanted])
    return replace(plan, facts=facts, replicates=replicates)
