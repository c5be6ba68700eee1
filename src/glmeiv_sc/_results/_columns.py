"""The last stage: results as named arrays, and the tables that are made of them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtri

from .._comparison._controls import Target
from .._comparison._records import Fields, Outcome, Prepared
from .._estimator._packing import UNANSWERED
from .._guides._pooled._on_screen import PooledPriors
from .._messages import logger, some, warn
from .._options import Options
from .._screen._library import Group, Library
from .._screen._pairs import UNKNOWN, Pairs
from .._statistics._families import NB, Family
from .._statistics._parameters import parameter_names, to_user_scale
from .._statistics._power import POWER, Precision, detectable
from .._statistics._record import LOGIT_PI, Layout, fields
from .._statistics._significance import adjust, in_log2, p_values
from .._statistics._status import Status, has_estimate
from .._types import Array, Floats, Indices, Marks

#: The columns of a result that describe its line.
LINE_COLUMNS = ("target", "group", "effect_in", "signature")
#: The fields that may be the same for all of a line's genes.
LINE_FIELDS = (UNANSWERED, "n_cells", "pi", "grna_fold_change", "log_likelihood", "gene_only")
#: What `tl.shrink` adds.
SHRUNK = ("shrunk_estimate", "lfsr")
#: How the fields of all targets against all genes are stored. The others are float32.
_TYPES = {"status": np.int8, "profiled": np.int8, "gene_only": np.int8, "n_iter": np.int16, "n_cells": np.int32}
_PRECISE = ("z", "log_likelihood")
_KEPT_WITHOUT_ESTIMATE = ("status", "n_perturbed", "n_cells")


def record_fields(records: Floats, layout: Layout, grna_family: Family, is_mixture: bool) -> Fields:
    named, theta = fields(records), layout.parameters(records)
    return named | {
        "pi": expit(theta[..., LOGIT_PI]) if is_mixture else named["n_perturbed"] / named["n_cells"],
        "grna_fold_change": np.exp(theta[..., layout.grna_effect]) * (1.0 if grna_family.log_link else np.nan),
        "nb_size": np.exp(theta[..., layout.dispersion]),
    }


def narrow(named: Fields) -> Fields:
    """In the types that they are stored in."""
    return {
        name: np.where(np.isnan(values), 0, values).astype(_TYPES[name], order="C")
        if name in _TYPES
        else values.astype(np.float64 if name in _PRECISE else np.float32, order="C")
        for name, values in named.items()
    }


def require_cells(records: Floats, least: float) -> None:
    """Take the estimate from pairs with fewer cells than `least` on either side, in place."""
    named = fields(records)
    smaller = np.minimum(named["n_perturbed"], named["n_cells"] - named["n_perturbed"])
    few = np.isfinite(named["z"]) & (smaller < least - 0.5)
    kept = {name: named[name][few] for name in _KEPT_WITHOUT_ESTIMATE} | {"status": Status.TOO_FEW_CELLS}
    records[few] = np.nan
    for name, values in kept.items():
        named[name][few] = values


def widen(named: Fields, factors: Floats) -> None:
    """Scale each pair's error and interval about its estimate, in place."""
    for name in ("ci_low", "ci_high"):
        named[name][:] = named["estimate"] + factors * (named[name] - named["estimate"])
    named["z"] /= factors
    named["std_error"] *= factors
    named["inflation"] *= factors


def effect_columns(named: Fields, alternative: str, is_log: Any = True) -> dict[str, Any]:
    """What every table of effects has. `is_log` says, for all rows or for each, whether it has a fold change."""
    scale, p = np.where(is_log, 1.0, np.nan), p_values(named["z"], alternative)
    ends = {"fold_change": "estimate", "fold_change_low": "ci_low", "fold_change_high": "ci_high"}
    return {
        **{name: named[name] for name in ("estimate", "std_error", "ci_low", "ci_high")},
        **{name: np.exp(named[own] * scale) for name, own in ends.items()},
        "p_value": p,
        "adj_p_value": named["adj_p_value"] if "adj_p_value" in named else adjust(p),
        "z": named["z"],
        "log2_fold_change": in_log2(named["estimate"]) * scale,
    }


def status_column(status: Array) -> Array:
    return np.array([own.label for own in Status], object)[status.astype(int)]


def _min_detectable(named: Fields, nb_size: Any, options: Options) -> Floats:
    """At the unadjusted p-value `alpha`. A two-sided test must find both the fall and the rise of this size."""
    family, signs = options.families[0], {"less": [-1], "greater": [1]}.get(options.alternative, [-1, 1])
    error, level = named["null_error"] * np.maximum(named["inflation"], 1), options.alpha / len(signs)
    if not (family.is_count and family.log_link):
        return error * (ndtri(POWER) - ndtri(level))
    with np.errstate(all="ignore"):
        share = named["n_perturbed"] / named["n_cells"]
        weight = 1 / (error**2 * named["n_perturbed"] * (1 - share))
        own = Precision(error, share, np.minimum(weight / nb_size, 1) if family.code == NB else 0 * share)
        return np.max([detectable(own, level, sign) for sign in signs], axis=0)


def fit_columns(genes: Any, lines: Mapping[str, Any], named: Fields, options: Options) -> dict[str, Any]:
    """`lines` has each pair's `target` and other `LINE_COLUMNS`, and `named` its numbers, `adj_p_value` among them."""
    family = options.families[0]
    named = {name: values.astype(float, copy=False) for name, values in named.items()}
    fitted, common = np.isfinite(named["z"]), effect_columns(named, options.alternative, family.log_link)
    z, in_base_2 = common.pop("z"), common.pop("log2_fold_change")

    def label(name: str, names: list[str]) -> Array:
        return np.array([*names, "none"], object)[np.where(fitted, named[name] == 1, -1)]

    size = named["nb_size"] if family.dispersion is None else family.dispersion
    return {
        "gene": genes,
        **{name: lines[name] for name in LINE_COLUMNS[:2] if name in lines},
        **common,
        "n_perturbed": named["n_perturbed"],
        "n_cells": np.nan_to_num(named["n_cells"]).astype(np.int64),
        **{name: np.where(fitted, named[name], np.nan) for name in ("pi", "grna_fold_change")},
        "nb_size": np.where(fitted & (family.code == NB), size, np.nan),
        "log_likelihood": named["log_likelihood"],
        "n_iter": np.nan_to_num(named["n_iter"]).astype(np.int64),
        "status": status_column(named["status"]),
        "z": z,
        "min_detectable_effect": _min_detectable(named, size, options),
        "se_inflation": named["inflation"],
        "interval": label("profiled", ["wald", "profile"]),
        "identified_by": label("gene_only", ["guide", "gene"]),
        "log2_fold_change": in_base_2,
        **{name: named[name] for name in ("p_difference", "adj_p_difference") if name in named},
        **{name: lines[name] for name in LINE_COLUMNS[2:] if name in lines},
        "n_controls": np.nan_to_num(named["n_cells"] - named["n_perturbed"]).round().clip(0).astype(np.int64),
        **{name: named[name] for name in SHRUNK if name in named},
    }


def _often_with(library: Library, group: Group) -> str:
    """Other targets by their names, and the target's own other guides by theirs."""
    partners = library.partners(group)
    names = (library.targets_of[g] if g in partners else [library.guides[g]] for g in library.often_with(group))
    return " + ".join(dict.fromkeys(name for own in names for name in own))


def inseparable_marker(prepared: Prepared, targets: list[Target]) -> Callable[[Array, Indices], None]:
    """Changes statuses in place, given the pairs' targets, which broadcast to them."""
    library, least = prepared.controls.library, prepared.options.min_cells or 0
    is_joined = np.array([*(library.joins_targets(own.group) for own in targets), False])
    is_paired = np.array(
        [*(library.partners(t.group) != () and len(t.candidates.called) >= least for t in targets), False]
    )

    def mark(status: Array, places: Indices) -> None:
        if is_joined.any() or is_paired.any():
            status[has_estimate(status) & is_joined[places]] = Status.SHARED_VECTOR
            lacks_cells = np.isin(status, (Status.TOO_FEW_CELLS, Status.NO_PERTURBED_CELLS))
            status[lacks_cells & is_paired[places]] = Status.NEVER_ALONE

    return mark


def line_table(prepared: Prepared, names: list[str], targets: list[Target], facts: Fields) -> dict[str, Array]:
    """The columns of the table of lines, given the method's `facts` about each target."""
    inputs = prepared.screen.inputs
    listed, totals = [inputs.library.group(name) or () for name in names], inputs.guides.totals.column_sums
    riders = (sorted(set(target.group) - set(own)) for target, own in zip(targets, listed, strict=True))
    library = prepared.controls.library
    columns = {
        "target": np.array(names, object),
        "n_grnas": np.array([len(group) for group in listed], int),
        "n_umis": np.array([totals[list(group)].sum() for group in listed]),
        "n_called": np.array([len(target.candidates.called) for target in targets], int),
        "shares_vector_with": np.array([" + ".join(inputs.library.guides[g] for g in own) for own in riders], object),
        "often_with": np.array([_often_with(library, target.group) for target in targets], object),
    }
    groups = {"group": np.tile(np.array(prepared.groups.names, object), len(names))} if prepared.groups else {}
    return {name: np.repeat(values, prepared.n_groups) for name, values in (columns | facts).items()} | groups


def _guide_terms(prepared: Prepared, targets: list[Target]) -> tuple[Floats, Floats]:
    """Targets × (intercept, effect, logit of π) and their errors: the paper's terms, as the pooled posteriors imply."""
    screen, priors = prepared.screen, prepared.call
    assert isinstance(priors, PooledPriors)
    signal, noise = priors.umis()
    depth, sums = screen.inputs.grna_depth[screen.cells.grna_rows], np.zeros((len(targets), 4))
    for k, (group, own) in enumerate((list(target.group), target.candidates) for target in targets):
        sums[k, :2] = signal[group].sum(), noise[group].sum()
        sums[k, 2:] = own.posterior.sum(dtype=float), own.posterior @ depth[own.cells]
    # Half a count keeps a guide without background finite.
    on, off, carriers, exposure = sums.T + 0.5
    background, pi = off / np.maximum(depth.sum() - exposure, 1), (carriers - 0.5) / screen.cells.n
    with np.errstate(all="ignore"):
        terms = np.log(background), np.log(on / exposure / background), logit(pi)
        variances = 1 / off, 1 / off + 1 / on, 1 / (carriers * (1 - pi))
    return np.transpose(terms), np.sqrt(np.transpose(variances))


def listed_fields(prepared: Prepared, pairs: Pairs, targets: list[Target], records: Floats) -> Fields:
    """Views of the records, which are completed in place."""
    layout = prepared.design.layout
    if not prepared.is_default:
        require_cells(records, prepared.options.min_cells or 0)
    if prepared.is_pooled:
        rows = np.flatnonzero(np.isfinite(fields(records)["z"]))
        places = rows[:, None], [layout.block, layout.grna_effect, LOGIT_PI]
        terms, errors = (own[pairs.targets[rows]] for own in _guide_terms(prepared, targets))
        layout.parameters(records)[places], layout.errors(records)[places] = terms, errors
    return record_fields(records, layout, prepared.screen.grna_family, prepared.is_glmeiv)


def line_fields(prepared: Prepared, targets: list[Target], plans: list[Any]) -> Fields:
    """The fields that are the same for all of a line's genes, and so are stored once."""
    found, missing = {}, np.full(len(targets) * len(plans), np.nan)
    if prepared.is_default:
        n_cells, n_perturbed = (
            np.ravel([own.facts[name] for own in plans], "F") for name in ("n_cells", "n_perturbed")
        )
        found = {UNANSWERED: n_perturbed, "n_cells": n_cells, "pi": n_perturbed / np.maximum(n_cells, 1)}
        found |= {"grna_fold_change": missing, "log_likelihood": missing, "gene_only": missing}
    if prepared.is_pooled:
        _, effect, logit_pi = np.repeat(_guide_terms(prepared, targets)[0], len(plans), axis=0).T
        found |= {"pi": expit(logit_pi), "grna_fold_change": np.exp(effect)}
    return narrow({name: values[:, None] for name, values in found.items()})


def listed_table(outcome: Outcome) -> dict[str, Any]:
    """The columns of the table of listed pairs, their own further ones included."""
    assert isinstance(outcome.pairs, Pairs)
    table, groups, n_groups = outcome.pairs.table, outcome.prepared.groups, outcome.prepared.n_groups
    within = np.arange(len(table)) % n_groups
    # An unknown target has the last place.
    places = np.where(outcome.pairs.targets == UNKNOWN, -1, outcome.pairs.targets * n_groups + within)
    lines = {name: np.r_[outcome.lines[name], ["none"]][places] for name in LINE_COLUMNS[2:] if name in outcome.lines}
    lines |= {"target": table["target"].to_numpy()} | (
        {"group": np.array(groups.names, object)[within]} if groups else {}
    )
    columns = fit_columns(table["gene"].to_numpy(), lines, outcome.named, outcome.prepared.options)
    if replaced := [name for name in table.columns[2:] if name in columns]:
        logger.info(f"The result's own columns replace {some(replaced)} of the pairs.")
    return columns | {name: table[name] for name in table if name not in columns}


def coefficient_table(outcome: Outcome) -> dict[str, Any]:
    """Listed pairs × parameters, for the covariates as they were given."""
    assert outcome.records is not None
    prepared, screen, layout = outcome.prepared, outcome.prepared.screen, outcome.prepared.design.layout
    sides = {"gene": screen.family} | ({"grna": screen.grna_family} if prepared.is_glmeiv else {})
    names = parameter_names(sides, prepared.columns, mixture=prepared.is_glmeiv)
    theta, errors = (own(outcome.records)[:, : len(names)] for own in (layout.parameters, layout.errors))
    estimate, std_error = to_user_scale(theta, errors, prepared.design.scaling)
    kept = np.array([name is not None for name in names])
    return {"names": np.array(names, object)[kept], "estimate": estimate[:, kept], "std_error": std_error[:, kept]}


def _pair_name(outcome: Outcome, position: int) -> str:
    if isinstance(outcome.pairs, Pairs):
        return "{} ~ {}".format(*outcome.pairs.table[["gene", "target"]].iloc[position])
    line, gene = divmod(position, len(outcome.pairs.genes))
    return f"{outcome.pairs.gene_names[gene]} ~ {outcome.lines['target'][line]}"


def summarise(outcome: Outcome) -> None:
    """Say once what went other than plainly, naming the first few pairs."""
    named, statuses = outcome.named, outcome.named["status"].ravel().astype(np.int8, copy=False)

    def describe(marks: Marks) -> str:
        rows = np.flatnonzero(marks)
        first = some(_pair_name(outcome, row) for row in rows[:3].tolist())
        return f"{len(rows):,} of {len(statuses):,} pairs ({first}{', …' if len(rows) > 3 else ''})"

    for status in map(Status, np.unique(statuses[statuses != Status.OK]).tolist()):
        message = f"{describe(statuses == status)} have the status {status.label!r}."
        if status in (Status.FAILED, Status.NOT_CONVERGED):
            warn(f"{message} They have no estimate. Try fewer covariates or another family.")
        elif status == Status.TOO_FEW_CELLS:
            logger.warning(f"{message} Lower `min_cells` to have estimates for them.")
        elif status == Status.SHARED_VECTOR:
            logger.warning(f"{message} Their target is on one vector with another, and the effect is that of both.")
        else:
            is_usual = status in (Status.ANCHORED, Status.BOUNDARY, Status.UNINFORMATIVE)
            (logger.info if is_usual else logger.warning)(message)
    if (named["gene_only"] == 1).any():
        logger.warning(
            f"In {describe((named['gene_only'] == 1) & np.isfinite(named['z']))} the guide counts do not separate the "
            "cells, so the gene alone defines the two groups (`identified_by` is 'gene'). Any second cell state "
            "would look like an effect."
        )
