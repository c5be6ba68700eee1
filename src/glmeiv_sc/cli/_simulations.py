"""The commands that need no input: `demo`, `study` and `compile`."""

from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

import glmeiv_sc as gs

from .._messages import logger, quiet_repeat
from ._flags import USUAL_VERBOSITY, Jobs, Output, Verbosity, Words

if TYPE_CHECKING:
    from mudata import MuData

_DEMO_HEADINGS = {
    "true_fold_change": "truth",
    "fold_change": "estimate",
    "fold_change_low": "low",
    "fold_change_high": "high",
}
_STUDY_COLUMNS = ["panel", "x", "method", "n_rep", "n_failed", "bias", "mse", "coverage", "width", "rejection", "time"]
_FIGURE_FORMATS = (".png", ".pdf", ".svg")


def _print_effects_and_truth(mdata: "MuData") -> None:
    effects = gs.get.effects(mdata)
    table = effects[["gene", "target", *_DEMO_HEADINGS, "adj_p_value", "status"]].rename(columns=_DEMO_HEADINGS)
    n_covered = table["truth"].between(table["low"], table["high"]).sum()
    print("Fold changes with 95% intervals:")
    print(table.to_string(index=False, float_format="{:.3f}".format, formatters={"adj_p_value": "{:.1e}".format}))
    print(f"{n_covered} of {len(table)} intervals hold the truth.")


def _print_calls_and_truth(mdata: "MuData") -> None:
    calls = mdata["grna"].layers["assigned_guides"]
    truth = mdata["grna"].layers["truth"]
    n_correct = calls.multiply(truth).sum()
    print(f"The {calls.nnz:,} calls find {n_correct:,} of the {truth.nnz:,} guides that the cells carry.")


def demo(*, output: Output = Path("glmeiv_demo.h5mu"), seed: int = 0, verbosity: Verbosity = USUAL_VERBOSITY) -> None:
    """Simulate a screen, analyse it, and compare with the truth.

    Example: `glmeiv-sc demo -o demo.h5mu`

    Parameters
    ----------
    output
        The fitted screen.
    seed
        The simulation's seed.
    """
    from ..io._objects import check_screen_path

    check_screen_path(output)
    logger.info("Simulating a screen. The first run also compiles the kernels, which takes some seconds.")
    mdata = gs.datasets.simulate_screen(n_targets=10, background=0.1, rng=seed)
    gs.pp.assign_grnas(mdata, covariates=["batch"])
    gs.tl.glmeiv(mdata, mdata.uns["pairs"], covariates=["batch", "p_mito"])
    gs.io.write(mdata, output)
    _print_effects_and_truth(mdata)
    _print_calls_and_truth(mdata)
    print(f"Wrote {output}")


def study(
    number: Literal[1, 2, 3, 4, 5, 6],
    /,
    *,
    quick: bool = False,
    n_cells: int | None = None,
    n_rep: int | None = None,
    n_rep_em: int | None = None,
    methods: Words = None,
    seed: int = 0,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    figure: Path | None = None,
    n_jobs: Jobs = None,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Run one of the paper's six simulation studies.

    Example: `glmeiv-sc study 1 --quick --figure study.png`

    Parameters
    ----------
    number
        The study to run.
    quick
        Use 10,000 cells and 10 replicates, in place of 50,000 and 500.
    n_cells
        The cells in each data set.
    n_rep
        The replicates at each setting.
    n_rep_em
        The replicates for the plain EM. By default, a tenth as many.
    methods
        Any of glmeiv, accelerated_em, em, mixture and thresholding. By default, all.
    seed
        The simulation's seed.
    output
        Write the summary to this .csv, .tsv or .parquet file.
    figure
        Draw the study's grid in this .png, .pdf or .svg file.
    """
    from .._runtime._files import check_output
    from ..io._exports import check_table_path

    if output:
        check_table_path(output)
    if figure and check_output(figure).suffix not in _FIGURE_FORMATS:
        raise ValueError(f"A figure is saved as .png, .pdf or .svg, not as {figure.name!r}.")
    summary = gs.studies.run(
        number,
        quick=quick,
        n_cells=n_cells,
        n_rep=n_rep,
        n_rep_em=n_rep_em,
        methods=methods or gs.studies.METHODS,
        rng=seed,
        n_jobs=n_jobs,
    )
    print(summary[_STUDY_COLUMNS].to_string(index=False, float_format="{:.3g}".format))
    if output:
        gs.io.write_table(summary, output)
    if figure:
        gs.pl.study(summary, save=figure)


def _run_with_counts_as(screen: "MuData", layout: str, dtype: str) -> None:
    """Run the tools whose kernels depend on how the counts are stored."""
    mdata = screen.copy()
    # Without this column, the kernel that sums the rows runs too.
    del mdata["rna"].obs["library_size"]
    for modality in mdata.mod.values():
        modality.X = modality.X.asformat(layout).astype(dtype)
    gs.pp.assign_grnas(mdata)
    gs.tl.glmeiv(mdata, "all", covariates=["batch", "p_mito"], responders=True, progress=False)
    gs.tl.glmeiv(mdata, mdata.uns["pairs"], grna_model="paper", progress=False)
    gs.tl.assigned_regression(mdata, mdata.uns["pairs"], progress=False)
    gs.tl.assignment_metrics(mdata, "truth")


def _run_the_papers_methods(screen: "MuData") -> None:
    pairs = screen.uns["pairs"]
    gs.tl.glmeiv(screen, pairs, grna_family="nb", exact=True, progress=False)
    gs.tl.glmeiv(screen, pairs, grna_family="poisson", exact=True, progress=False)
    gs.tl.thresholded_regression(screen, pairs, se="sandwich", progress=False)
    gs.tl.background_diagnostic(screen, progress=False)


def compile_kernels(*, verbosity: Verbosity = USUAL_VERBOSITY) -> None:
    """Compile the usual kernels now, so that later runs start at once.

    Example: `glmeiv-sc compile`
    """
    screen = gs.datasets.simulate_screen(
        n_cells=1500, n_genes=16, n_targets=3, moi="low", signature_genes=8, efficacy=0.6
    )
    with quiet_repeat():
        # A kernel is compiled for the types that it meets, so a small screen is run in each usual one.
        for layout, dtype in product(("csr", "csc"), ("float32", "float64", "int32", "int64")):
            _run_with_counts_as(screen, layout, dtype)
        _run_the_papers_methods(screen)
    logger.info("The kernels are compiled.")
