"""Negative and positive controls through the same fit as the targets, and what they say of its errors."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._comparison._comparison import Comparison
from .._comparison._verdict import Verdict, coverages, failures
from .._estimator._effects import Detail
from .._fit._control_check import check_controls
from .._fit._driver import fit
from .._fit._follow import Followed, prepare_in
from .._fit._outcome import listed_table
from .._fit._storing import fit_params
from .._messages import logger, tell, warn
from .._results._entries import make_entry
from .._results._fingerprints import made_from
from .._results._storable import storable
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._screen._library import GuideSet, Library
from .._screen._modalities import quiet_mudata
from .._screen._pairs import Pairs, PairsLike, find_genes, pair_vocabularies, read_pairs

TOOL = "tl.calibration_check"
#: The values of the column `type`.
NEGATIVE = "negative_control"
POSITIVE = "positive_control"
#: The mock targets that are made of the control guides, and their pairs with common genes.
_MIN_MOCKS = 10
_MAX_MOCKS = 50
_MAX_PAIRS = 20_000
#: A gene in fewer cells than this could give no small p-value, true or false.
_MIN_RARE_CELLS = 20


class ControlPairs(NamedTuple):
    """Which pairs the user asks for. The fields are the arguments of `tl.calibration_check`."""

    genes: Iterable[str] | None
    min_detected: float
    rare_genes: bool
    group_size: int | None
    positive: PairsLike | None


def _require_controls(library: Library) -> None:
    n_controls = len(library.controls)
    if n_controls < 2:
        raise ValueError(
            f"The check tests non-targeting guides against other cells, and the library has {n_controls}, where it "
            "needs 2. Name their target with `control_label=`, or fit "
            '`gs.pp.negative_control_pairs(mdata, source="other_chromosomes")` and look at `gs.pl.qq`.'
        )


def _with_split_controls(inputs: Inputs, rng: np.random.Generator) -> Inputs:
    """The same screen, with the controls' one label dealt at random to guides of a typical size."""
    library = inputs.library
    (control,) = library.controls
    sizes = inputs.guides.totals.column_detected
    n_parts = int(np.clip(sizes[control] // max(np.median(sizes), 1), 2, _MAX_MOCKS))
    tell(
        f"The controls have one label, so they are split at random into {n_parts}. "
        "That cannot show a faulty control guide."
    )

    # The control's column is taken out, and its parts come after all the others.
    labels = inputs.guides.columns().tocoo()
    others = np.delete(np.arange(len(sizes)), control)
    is_control = labels.col == control
    columns = np.where(labels.col > control, labels.col - 1, labels.col)
    columns[is_control] = len(others) + rng.permutation(is_control.sum()) % n_parts
    part_names = [f"{library.guides[control]} ({number + 1})" for number in range(n_parts)]
    names = [*library.guides[others], *part_names]

    grna = inputs.modalities.grna
    dealt = AnnData(
        X=sparse.csr_matrix((labels.data, (labels.row, columns)), (grna.n_obs, len(names))),
        obs=grna.obs,
        var=grna.var.iloc[np.r_[others, [control] * n_parts]].set_axis(names),
        uns=dict(grna.uns),
    )
    whole = inputs.modalities.data
    with quiet_mudata():
        data = MuData({**whole.mod, inputs.modalities.grna_mod: dealt}, obs=whole.obs.copy(), obsm=dict(whole.obsm))
    split = Inputs(data, inputs.source)
    split.genes = inputs.genes
    return split


def _common_and_rare_genes(inputs: Inputs, asked: ControlPairs) -> tuple[list[str], list[str]]:
    """Genes that the user names all count as common."""
    if asked.genes is not None:
        return list(asked.genes), []
    names = inputs.modalities.rna.var_names
    n_detected = inputs.genes.totals.column_detected
    is_unique = ~names.duplicated(keep=False)
    is_common = n_detected > asked.min_detected * inputs.genes.shape[0]
    common = list(names[is_unique & is_common])
    rare = list(names[is_unique & ~is_common & (n_detected >= _MIN_RARE_CELLS)]) if asked.rare_genes else []
    if not (common or rare):
        raise ValueError(f"No gene is detected in over {asked.min_detected:.0%} of cells. Lower `min_detected`.")
    return common, rare


def _marked_as_positive(mdata: MuData, key: str, inputs: Inputs) -> pd.DataFrame:
    """The positive controls of the stored fit or else of `uns["pairs"]`, as far as the object still has them."""
    for table in (mdata.uns.get(key, {}).get("results"), mdata.uns.get("pairs")):
        if not (isinstance(table, pd.DataFrame) and {"gene", "target", "type"} <= set(table)):
            continue
        marked = table[table["type"] == POSITIVE].astype({"gene": str, "target": str})
        has_gene = find_genes(inputs.modalities.rna, marked["gene"]) >= 0
        has_target = np.array([inputs.library.guides_of(name) is not None for name in marked["target"]], bool)
        if (has_gene & has_target).any():
            return marked[has_gene & has_target]
    return pd.DataFrame({"gene": [], "target": []}, dtype=object)


def _mock_targets(library: Library, size: int | None, rng: np.random.Generator) -> dict[str, GuideSet]:
    """Non-targeting guides in sets as large as a typical target. If they are few, they are dealt more than once."""
    _require_controls(library)
    controls = library.controls
    largest = len(controls) // 2
    if size is None:
        target_sizes = [len(guides) for guides in library.targeting.values()]
        size = min(int(np.median(target_sizes or [1])), largest)
    if not 1 <= size <= largest:
        raise ValueError(f"`group_size` must be between 1 and half of the {len(controls)} non-targeting guides.")
    n_dealt = len(controls) // size * size
    mocks: list[GuideSet] = []
    for _ in range(_MIN_MOCKS):
        dealt = rng.permutation(controls)[:n_dealt].reshape(-1, size)
        mocks += [tuple(sorted(guides)) for guides in dealt.tolist()]
        mocks = list(dict.fromkeys(mocks))
        if len(mocks) >= _MIN_MOCKS:
            break
    return {" + ".join(library.guides[list(guides)]): guides for guides in mocks[:_MAX_MOCKS]}


def _with_targets(comparison: Comparison, mocks: dict[str, GuideSet]) -> Comparison:
    """Make the mock targets known by name. The comparison's inputs are changed in place."""
    inputs = comparison.screen.inputs
    inputs.library = replace(inputs.library, targets=inputs.library.targets | mocks)
    library = comparison.controls.library
    library = replace(library, targets=library.targets | mocks)
    return comparison.with_controls(replace(comparison.controls, library=library))


def _fit_controls(
    comparison: Comparison, negative: pd.DataFrame, positive: pd.DataFrame, runner: Runner
) -> pd.DataFrame:
    """The table of both kinds of pairs, with the p-values adjusted within each kind."""
    inputs = comparison.screen.inputs
    pairs = pd.concat([negative.assign(type=NEGATIVE), positive[["gene", "target"]].assign(type=POSITIVE)])
    listed = Pairs.resolve(pairs, inputs.modalities, inputs.library, comparison.options.on_missing)
    return pd.DataFrame(listed_table(fit(comparison, listed, runner, Detail.COEFFICIENTS)))


def _summarise_negatives(table: pd.DataFrame, alpha: float, fdr: float) -> tuple[dict[str, Any], list[str]]:
    """The figures of the negative controls, and in words those of them that fail."""
    fitted = table[table["z"].notna()]
    if fitted.empty:
        raise ValueError(f"No control pair has an estimate: their statuses are {sorted(set(table['status']))}.")
    is_covered = ((fitted["ci_low"] <= 0) & (fitted["ci_high"] >= 0)).to_numpy()
    coverage = coverages(is_covered, fitted["target"].to_numpy(), fitted["is_rare"].to_numpy(), alpha)
    summary = {
        "n_pairs": len(fitted),
        "coverage": coverage["common"].share,
        "coverage_error": coverage["common"].error,
        "false_discoveries": int((fitted["adj_p_value"] < fdr).sum()),
        "max_abs_z": fitted["z"].abs().max(),
    }
    if "rare" in coverage:
        summary |= {"n_rare_pairs": coverage["rare"].n_pairs, "rare_coverage": coverage["rare"].share}
    return summary, failures(coverage, fitted["z"].to_numpy(), alpha)


def _summarise_positives(table: pd.DataFrame, fdr: float) -> dict[str, Any]:
    if table.empty:
        return {}
    n_found = int((table["adj_p_value"] < fdr).sum())
    logger.info(f"calibration_check: found {n_found} of {len(table)} positive controls.")
    return {
        "n_positive": len(table),
        "n_positive_found": n_found,
        "median_positive_estimate": table["estimate"].dropna().median(),
    }


def _amended(verdict: Verdict, failed: list[str]) -> Verdict:
    """The fit's verdict, once the pairs of this check have had their say."""
    if failed:
        text = f"On the pairs of this check the controls are miscalibrated: {', and '.join(failed)}."
        return verdict._replace(calibrated=False, text=f"{verdict.text} {text}")
    return verdict._replace(calibrated=verdict.calibrated is not False)


def _announce(verdict: Verdict) -> None:
    if verdict.calibrated and not verdict.guides["suspect"].any():
        tell(f"calibration_check: {verdict.text}")
    else:
        warn(verdict.text)


def check_calibration(
    mdata: MuData,
    key: str,
    followed: Followed,
    asked: ControlPairs,
    fdr: float,
    rng: np.random.Generator,
    runner: Runner,
) -> dict[str, Any]:
    """The entry of `tl.calibration_check`."""
    # Control guides have no responders, and no side on which to expect an effect.
    options = replace(followed.options, responders=False, alternative="two-sided")
    known = followed.known
    given_inputs = Inputs(mdata, options, n_threads=runner.n_workers)
    inputs = given_inputs
    if inputs.is_labelled and len(inputs.library.controls) == 1:
        inputs = _with_split_controls(inputs, rng)
        known = known._replace(verdict=None)
    _require_controls(inputs.library)
    common, rare = _common_and_rare_genes(inputs, asked)
    if asked.positive is None:
        positive = _marked_as_positive(mdata, key, inputs)
    else:
        positive = read_pairs(asked.positive, pair_vocabularies(inputs.modalities, inputs.library))

    comparison = prepare_in(inputs, options, followed.method, runner, known)
    verdict = comparison.verdict
    if verdict is None:
        verdict, _ = check_controls(comparison, runner)
    params = fit_params(comparison) | {"fdr": fdr}
    entry = make_entry(TOOL, params, made_from(given_inputs, params))

    # Only now is it known which control guides share a vector with a targeting one, and so are no controls.
    mocks = _mock_targets(comparison.controls.library, asked.group_size, rng)
    if asked.genes is None:
        most_genes = _MAX_PAIRS // len(mocks)
        common = sorted(rng.permutation(common)[:most_genes])
        rare = sorted(rng.permutation(rare)[: most_genes // 2])
    negative = pd.DataFrame([(gene, mock) for mock in mocks for gene in (*common, *rare)], columns=["gene", "target"])
    table = _fit_controls(_with_targets(comparison, mocks), negative, positive, runner)
    table["is_rare"] = table["gene"].isin(rare)

    summary, failed = _summarise_negatives(table[table["type"] == NEGATIVE], options.alpha, fdr)
    # These pairs count if the user chose them, or if the fit's own check could not decide.
    if verdict.calibrated is None or asked.genes is not None or asked.group_size is not None:
        verdict = _amended(verdict, failed)
    _announce(verdict)
    summary |= {"calibrated": verdict.calibrated, "verdict": verdict.text}
    summary |= _summarise_positives(table[table["type"] == POSITIVE], fdr)
    return entry | {
        "summary": summary,
        "results": storable(table),
        "control_guides": storable(verdict.guides),
    }
