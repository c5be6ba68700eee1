from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._comparison._verdict import Verdict, coverages, failures
from .._estimator._effects import Detail
from .._fit._control_check import check_controls
from .._fit._driver import fit
from .._fit._follow import fit_params, follow, prepare_in
from .._fit._outcome import listed_table
from .._messages import check_probability, logger, tell, warn
from .._public import public
from .._results import _entries as storage
from .._results._fingerprints import made_from
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._screen._library import GuideSet, Library
from .._screen._modalities import quiet_mudata
from .._screen._pairs import Pairs, PairsLike, find_genes, read_pairs
from .._statistics._significance import adjust
from .._types import Seed

_TOOL = "tl.calibration_check"
NEGATIVE, POSITIVE = "negative_control", "positive_control"
_MIN_GROUPS, _MAX_GROUPS, _MAX_PAIRS = 10, 50, 20_000
# A gene in fewer cells than this could give no small p-value, true or false.
_MIN_RARE_CELLS = 20


def _require_controls(library: Library) -> None:
    if len(controls := library.controls) < 2:
        raise ValueError(
            f"The check tests non-targeting guides against other cells, and the library has {len(controls)}, where it "
            "needs 2. Name their target with `control_label=`, or fit "
            '`gs.pp.negative_control_pairs(mdata, source="other_chromosomes")` and look at `gs.pl.qq`.'
        )


def _with_split_controls(inputs: Inputs, rng: np.random.Generator) -> Inputs:
    """The one label of the controls, dealt at random to guides of a typical size."""
    library, grna, sizes = inputs.library, inputs.modalities.grna, inputs.guides.totals.column_detected
    (control,), labels = library.controls, inputs.guides.columns().tocoo()
    n = int(np.clip(sizes[control] // max(np.median(sizes), 1), 2, _MAX_GROUPS))
    tell(f"The controls have one label, so they are split at random into {n}. That cannot show a faulty control guide.")
    columns, is_control = labels.col - (labels.col > control), labels.col == control
    columns[is_control] = len(sizes) - 1 + rng.permutation(is_control.sum()) % n
    order = np.r_[np.delete(np.arange(len(sizes)), control), [control] * n]
    names = [*library.guides.delete(control), *(f"{library.guides[control]} ({k + 1})" for k in range(n))]
    matrix = sparse.csr_matrix((labels.data, (labels.row, columns)), (grna.n_obs, len(names)))
    dealt = AnnData(matrix, grna.obs, grna.var.iloc[order].set_axis(names), dict(grna.uns))
    with quiet_mudata():
        modalities = {**inputs.modalities.data.mod, inputs.modalities.grna_mod: dealt}
        data = MuData(modalities, obs=inputs.modalities.data.obs.copy(), obsm=dict(inputs.modalities.data.obsm))
    split = Inputs(data, inputs.source)
    split.genes = inputs.genes
    return split


def _split_genes(inputs: Inputs, min_detected: float, with_rare: bool) -> tuple[list[str], list[str]]:
    names, detected = inputs.modalities.rna.var_names, inputs.genes.totals.column_detected
    usable, is_common = ~names.duplicated(keep=False), detected > min_detected * inputs.genes.shape[0]
    common, rare = names[usable & is_common], names[usable & ~is_common & (detected >= _MIN_RARE_CELLS) & with_rare]
    if not len(common) + len(rare):
        raise ValueError(f"No gene is detected in over {min_detected:.0%} of cells. Lower `min_detected`.")
    return list(common), list(rare)


def _control_groups(library: Library, size: int | None, rng: np.random.Generator) -> dict[str, GuideSet]:
    """Non-targeting guides in groups as large as a typical target. Few guides are dealt more than once."""
    _require_controls(library)
    controls = library.controls
    if size is None:
        size = min(int(np.median([len(group) for group in library.targeting.values()] or [1])), len(controls) // 2)
    if not 1 <= size <= len(controls) // 2:
        raise ValueError(f"`group_size` must be between 1 and half of the {len(controls)} non-targeting guides.")
    groups: dict[GuideSet, None] = {}
    for _ in range(_MIN_GROUPS):
        if len(groups) < _MIN_GROUPS:
            dealt = rng.permutation(controls)[: len(controls) // size * size].reshape(-1, size)
            groups |= dict.fromkeys(tuple(sorted(group)) for group in dealt.tolist())
    return {" + ".join(library.guides[list(group)]): group for group in list(groups)[:_MAX_GROUPS]}


def _summarise(table: pd.DataFrame, alpha: float, fdr: float) -> tuple[dict[str, Any], list[str]]:
    """The figures of the negative controls, and those of them that fail."""
    fitted = table[table["z"].notna()]
    if fitted.empty:
        raise ValueError(f"No control pair has an estimate: their statuses are {sorted(set(table['status']))}.")
    is_covered = ((fitted["ci_low"] <= 0) & (fitted["ci_high"] >= 0)).to_numpy()
    covered = coverages(is_covered, fitted["target"].to_numpy(), fitted["is_rare"].to_numpy(), alpha)
    summary = {
        "n_pairs": len(fitted),
        "coverage": covered["common"].share,
        "coverage_error": covered["common"].error,
        "false_discoveries": int((fitted["adj_p_value"] < fdr).sum()),
        "max_abs_z": fitted["z"].abs().max(),
    }
    if "rare" in covered:
        summary |= {"n_rare_pairs": covered["rare"].n_pairs, "rare_coverage": covered["rare"].share}
    return summary, failures(covered, fitted["z"].to_numpy(), alpha)


def _with_own_pairs(verdict: Verdict, failed: list[str]) -> Verdict:
    """Pairs that the user chose, or that the fit's own check could not have, get a say too."""
    if failed:
        text = f"On the pairs of this check the controls are miscalibrated: {', and '.join(failed)}."
        return verdict._replace(calibrated=False, text=f"{verdict.text} {text}")
    return verdict._replace(calibrated=verdict.calibrated is not False)


@public
def calibration_check(
    mdata: MuData,
    *,
    key: str = "glmeiv",
    genes: Iterable[str] | None = None,
    min_detected: float = 0.1,
    rare_genes: bool = True,
    group_size: int | None = None,
    positive_controls: PairsLike | None = None,
    fdr: float = 0.1,
    n_jobs: int | None = None,
    progress: bool | None = None,
    rng: Seed = 0,
    key_added: str = "calibration_check",
    copy: bool = False,
    **options: Any,
) -> MuData | None:
    """Show what the control guides say of a fit, and warn if they do not look like no effect.

    The verdict is the one that the fit reached by testing every control guide against the others. This adds a table of
    negative controls in groups as large as a target, for `pl.calibration`, and the positive controls.

    Parameters
    ----------
    mdata
        A screen with at least two non-targeting guides, or with labels only, whose controls are then split at random.
    key
        A stored fit, whose method and options are repeated. Without one, `glmeiv` is run with `options`.
    genes, min_detected
        The genes to test. By default, those detected in more than the share `min_detected` of cells; a
        random sample of them, if that would give more than 20,000 pairs.
    rare_genes
        Without `genes`, also test a sample of the rarer genes, where one cell can make a false finding.
    group_size
        Non-targeting guides per control target. By default, as many as the median real target has.
    positive_controls
        Pairs that should show an effect. By default, those whose `type` is `"positive_control"` in the stored
        fit or in `uns["pairs"]`.
    fdr
        The level at which discoveries are counted.
    {threads}
    rng
        Seeds the grouping of guides and the sample of genes.
    {key_added}
    {copy}
    {fit_options}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`. Its `results` is the table of `glmeiv` with a `type` column,
    p-values being adjusted within each type, and `is_rare`. Its `summary` has `n_pairs`, `coverage`, `coverage_error`,
    `false_discoveries` and `max_abs_z`; with rare genes `n_rare_pairs` and `rare_coverage`, which `coverage` leaves
    out; with positive controls `n_positive`, `n_positive_found` and `median_positive_estimate`; and the verdict, as
    `calibrated` and in words as `verdict`. With `genes` or `group_size`, those pairs must pass as well. Its
    `control_guides` has a row for each non-targeting guide. Those that behave like perturbations are `suspect`.

    Examples
    --------
    >>> gs.tl.calibration_check(fitted)
    >>> bool(fitted.uns["calibration_check"]["summary"]["calibrated"])
    True
    """
    store, random = storage.storer(mdata, key_added, _TOOL, copy), np.random.default_rng(rng)
    check_probability("fdr", fdr)
    (settings, method, known), stored = follow(mdata, key, options), mdata.uns.get(key)
    # Control guides have no responders, and no side on which to expect an effect.
    settings = replace(settings.plain(), groupby=settings.groupby, replicate=settings.replicate)
    runner = Runner(n_jobs, progress)
    inputs = Inputs(mdata, settings, n_threads=runner.n_workers)
    given = inputs
    if inputs.is_labelled and len(inputs.library.controls) == 1:
        inputs, known = _with_split_controls(inputs, random), known._replace(verdict=None)
    _require_controls(inputs.library)
    common, rare = (list(genes), []) if genes is not None else _split_genes(inputs, min_detected, rare_genes)
    positive = _positive_pairs(mdata, inputs, stored) if positive_controls is None else read_pairs(positive_controls)
    comparison = prepare_in(inputs, settings, method, runner, known)
    verdict = comparison.verdict or check_controls(comparison, runner)[0]
    params = fit_params(comparison) | {"fdr": fdr}
    entry = storage.make_entry(_TOOL, params, made_from(given, params))
    # Only now is it known which control guides share a vector with a targeting one, and so are no controls.
    library = comparison.controls.library
    groups = _control_groups(library, group_size, random)
    inputs.library = replace(inputs.library, targets=inputs.library.targets | groups)
    library = replace(library, targets=library.targets | groups)
    comparison = replace(comparison, controls=replace(comparison.controls, library=library))
    if genes is None:
        most = _MAX_PAIRS // len(groups)
        common, rare = (sorted(random.permutation(own)[:n]) for own, n in ((common, most), (rare, most // 2)))

    def crossed(names: Iterable[str]) -> pd.DataFrame:
        return pd.DataFrame([(gene, name) for name in names for gene in (*common, *rare)], columns=["gene", "target"])

    def effects(pairs: pd.DataFrame) -> pd.DataFrame:
        listed = Pairs.resolve(pairs, inputs.modalities, inputs.library, settings.on_missing)
        return pd.DataFrame(listed_table(fit(comparison, listed, runner, Detail.COEFFICIENTS)))

    pairs = pd.concat([crossed(groups).assign(type=NEGATIVE), positive[["gene", "target"]].assign(type=POSITIVE)])
    table = effects(pairs).assign(is_rare=lambda own: own["gene"].isin(rare))
    table["adj_p_value"] = table.groupby("type")["p_value"].transform(lambda p: adjust(p.to_numpy()))
    summary, failed = _summarise(table[table["type"] == NEGATIVE], settings.alpha, fdr)
    if verdict.calibrated is None or genes is not None or group_size is not None:
        verdict = _with_own_pairs(verdict, failed)
    summary |= {"calibrated": verdict.calibrated, "verdict": verdict.text}
    if verdict.calibrated and not verdict.guides["suspect"].any():
        tell(f"calibration_check: {verdict.text}")
    else:
        warn(verdict.text)
    if len(hits := table[table["type"] == POSITIVE]):
        summary["n_positive"], summary["n_positive_found"] = len(hits), int((hits["adj_p_value"] < fdr).sum())
        summary["median_positive_estimate"] = hits["estimate"].dropna().median()
        logger.info(f"calibration_check: found {summary['n_positive_found']} of {len(hits)} positive controls.")
    tables = {"results": storage.storable(table), "control_guides": storage.storable(verdict.guides)}
    return store(entry | {"summary": summary} | tables)


def _positive_pairs(mdata: MuData, inputs: Inputs, stored: Any) -> pd.DataFrame:
    """The pairs marked as positive controls, as far as the object still has them."""
    for table in (stored.get("results") if stored else None, mdata.uns.get("pairs")):
        if isinstance(table, pd.DataFrame) and {"gene", "target", "type"} <= set(table):
            marked = table[table["type"] == POSITIVE].astype({"gene": str, "target": str})
            known = [inputs.library.group(name) is not None for name in marked["target"]]
            if len(marked := marked[(find_genes(inputs.modalities.rna, marked["gene"]) >= 0) & np.array(known, bool)]):
                return marked
    return pd.DataFrame({"gene": [], "target": []}, dtype=object)
