"""Guide calls judged by the genes: how far each target's own gene falls in the cells that are called for it.

If a share f of the called cells lack the target, a fold change c is seen as c + f (1 − c). So wrong calls show as less
knock-down. Missed cells hardly show.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from .._comparison._cells import choose_cells
from .._comparison._comparison import NOTHING_KNOWN, Method
from .._estimator._effects import Detail
from .._fit._driver import fit, prepare
from .._messages import quiet_repeat, tell
from .._options import Options
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._screen._pairs import UNKNOWN, Pairs, own_genes
from .._statistics import _rules as rules
from .._types import Floats

#: More targets than this would add time, and hardly move a median.
_MOST_TARGETS = 100


def own_pairs(inputs: Inputs, carriers: Floats) -> Pairs | None:
    """The targets that have cells and a gene of their own, with that gene. `carriers` has each guide's cells."""
    if inputs.modalities.rna_mod is None:
        return None
    targeting = inputs.library.targeting
    names = [name for name, guides in targeting.items() if carriers[list(guides)].sum() >= rules.MIN_CELLS]
    targets = np.array(names, object)
    columns = own_genes(inputs.modalities, inputs.library, targets, strict=True)
    umis = np.where(columns == UNKNOWN, 0, inputs.genes.totals.column_sums[columns])
    best = np.argsort(-umis, kind="stable")[: min(_MOST_TARGETS, np.count_nonzero(umis))]
    if not len(best):
        tell("No target with cells is named after an expressed gene, so there is no knock-down. Name some in `pairs=`.")
        return None
    listed = list(zip(inputs.modalities.rna.var_names[columns[best]], targets[best], strict=True))
    return Pairs.resolve(listed, inputs.modalities, inputs.library, "raise")


def knock_downs(
    inputs: Inputs, calls: Mapping[str, sparse.csr_matrix], pairs: Pairs | None, runner: Runner
) -> pd.DataFrame:
    """A row for each method and pair."""
    columns = ["method", "gene", "target", "fold_change"]
    if pairs is None:
        return pd.DataFrame(columns=columns).astype({"fold_change": float})
    genes = inputs.modalities.rna.var_names[pairs.genes]
    targets = np.array(pairs.target_names, object)[pairs.targets]
    # The plain regression on all cells. A fit's defaults would choose other controls for each method, and would leave
    # out the cells with several calls, which hold most of the wrong ones.
    options = Options(**vars(inputs.source), control="complement", size_factor="total", balance=False, min_cells=1)
    setting = choose_cells(inputs, options, Method("assigned_regression"), NOTHING_KNOWN)
    rows = []
    for name, matrix in calls.items():
        with quiet_repeat():
            comparison = prepare(setting._replace(method=setting.method._replace(calls=matrix)), runner, NOTHING_KNOWN)
            estimates = fit(comparison, pairs, runner, Detail.COEFFICIENTS).effects.estimate
        rows += [(name, *row) for row in zip(genes, targets, np.exp(estimates), strict=True)]
    return pd.DataFrame(rows, columns=columns)
