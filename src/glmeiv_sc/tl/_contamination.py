from collections.abc import Sequence

from mudata import MuData

from .._messages import check_choice
from .._options import Control, Errors, OnMissing, Options, SizeFactor
from .._public import public
from .._questions._contamination import LEVELS, METHODS, TOOL, Experiment, add_background
from .._results._holder import storer
from .._runtime._runner import Runner
from .._screen._pairs import PairsLike
from .._types import FamilyLike, Names, Seed, entropy


@public
def contamination(
    mdata: MuData,
    pairs: PairsLike,
    *,
    levels: Sequence[float] = LEVELS,
    n_rep: int = 50,
    methods: Sequence[str] = ("glmeiv", "thresholding"),
    covariates: Names = None,
    control: Control = "auto",
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    layer: str | None = None,
    grna_layer: str | None = None,
    library_size: str | None = None,
    grna_library_size: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
    family: FamilyLike = "nb",
    nb_size: float | None = None,
    variance: float | None = None,
    grna_family: FamilyLike = "poisson",
    grna_nb_size: float | None = None,
    on_missing: OnMissing = "raise",
    size_factor: SizeFactor = "auto",
    balance: bool | None = None,
    min_cells: int | None = None,
    alpha: float = 0.05,
    se: Errors = "louis",
    calibrate: bool | None = None,
    exact: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
    rng: Seed = 0,
    key_added: str = "contamination",
    copy: bool = False,
) -> MuData | None:
    """See how GLM-EIV and regressions on calls would fare if the guides had more background.

    Each pair is fitted by GLM-EIV, with the paper's guide model. A replicate draws the perturbed cells from that
    fit's posterior, and new guide counts whose unperturbed mean is `level` times the perturbed mean; level 0 keeps
    the fitted means. The target's guides count as one. The genes stay as they are.

    Parameters
    ----------
    mdata
        A screen with raw gene and guide counts.
    {pairs}
    levels
        Background levels, from 0 up to but not including 1. Level 0 is always run.
    n_rep
        Replicates per pair and level.
    methods
        `"glmeiv"`, or a way to call the cells that the gene is then regressed on. `"thresholding"` is the paper's: the
        Bayes threshold of the model that drew the counts. `"posterior_calls"` takes the cells that the pair's guide
        mixture finds more likely perturbed than not. The methods of `pp.assign_grnas` have their defaults:
        `"mixture"` and `"threshold"` fit that mixture to the new counts. `"pooled"`, `"fraction"` and `"max"` also look
        at a cell's other guides, so the 30 commonest other targets get new counts in the same way, and the rest keep
        theirs. With any of these three, `control="auto"` takes all other cells, for every method. `"pooled"` fits all
        guides in each replicate, so lower `n_rep` for it.
    {covariates}
    {control}
    {key_added}
    {copy}

    Other Parameters
    ----------------
    {other_options}
    {threads}
    rng
        A seed or a generator. A pair's draws do not depend on the other pairs.

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, whose `results` is the table of `get.rec`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.tl.contamination(mdata, [("gene_0", "target_0")], levels=[0, 0.4], n_rep=5)
    >>> table = gs.get.rec(mdata)
    """
    options = Options.pick(locals())
    levels = sorted({0.0, *map(float, levels)})
    if not all(0 <= level < 1 for level in levels):
        raise ValueError("`levels` must be at least 0 and below 1.")
    methods = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    # An empty list is refused in the same words as an unknown name.
    for method in methods or [""]:
        check_choice("methods", method, METHODS)
    store = storer(mdata, key_added, TOOL, copy)
    experiment = Experiment(levels=levels, n_rep=n_rep, methods=methods, seed=entropy(rng))
    return store(add_background(mdata, pairs, experiment, options, Runner(n_jobs, progress)))
