"""The commands that need no input: `demo`, `study` and `compile`."""

from argparse import Namespace
from itertools import product

from .. import datasets, get, io, pp, studies, tl
from .._messages import logger, quiet_repeat
from .._runtime._files import check_output
from ..io._exports import check_table_path
from ..io._objects import check_screen_path


def demo(arguments: Namespace) -> None:
    check_screen_path(arguments.output)
    logger.info("Simulating a screen. The first run also compiles the kernels, which takes some seconds.")
    mdata = datasets.simulate_screen(n_targets=10, background=0.1, rng=arguments.seed)
    pp.assign_grnas(mdata, covariates=["batch"])
    tl.glmeiv(mdata, mdata.uns["pairs"], covariates=["batch", "p_mito"])
    io.write(mdata, arguments.output)

    calls, truth = (mdata["grna"].layers[name] for name in ("assigned_guides", "truth"))
    effects = get.effects(mdata)
    columns = {
        "true_fold_change": "truth",
        "fold_change": "estimate",
        "fold_change_low": "low",
        "fold_change_high": "high",
    }
    table = effects[["gene", "target", *columns, "adj_p_value", "status"]].rename(columns=columns)
    print("Fold changes with 95% intervals:")
    print(table.to_string(index=False, float_format="{:.3f}".format, formatters={"adj_p_value": "{:.1e}".format}))
    print(f"{table['truth'].between(table['low'], table['high']).sum()} of {len(table)} intervals hold the truth.")
    print(f"The calls find {calls.multiply(truth).sum():,} of {truth.nnz:,} guides in cells, in {calls.nnz:,} calls.")
    print(f"Wrote {arguments.output}")


def study(arguments: Namespace) -> None:
    if arguments.output:
        check_table_path(arguments.output)
    if arguments.figure and check_output(arguments.figure).suffix not in (".png", ".pdf", ".svg"):
        raise ValueError(f"A figure is saved as .png, .pdf or .svg, not as {arguments.figure.name!r}.")
    options = {name: getattr(arguments, name) for name in ("quick", "n_cells", "n_rep", "n_rep_em", "n_jobs")}
    summary = studies.run(arguments.number, methods=arguments.methods or studies.METHODS, rng=arguments.seed, **options)
    shown = ["panel", "x", "method", "n_rep", "n_failed", "bias", "mse", "coverage", "width", "rejection", "time"]
    print(summary[shown].to_string(index=False, float_format="{:.3g}".format))
    if arguments.output:
        io.write_table(summary, arguments.output)
    if arguments.figure:
        from .. import pl

        pl.study(summary, save=arguments.figure)


def compile(_: Namespace) -> None:
    """A kernel is compiled for the types that it meets, so this runs a small screen in each usual layout."""
    screen = datasets.simulate_screen(n_cells=1500, n_genes=16, n_targets=3, moi="low", signature_genes=8, efficacy=0.6)
    with quiet_repeat():
        for layout, kind in product(("csr", "csc"), ("float32", "float64", "int32", "int64")):
            mdata = screen.copy()
            del mdata["rna"].obs["library_size"]
            for adata in mdata.mod.values():
                adata.X = adata.X.asformat(layout).astype(kind)
            pp.assign_grnas(mdata)
            tl.glmeiv(mdata, "all", covariates=["batch", "p_mito"], responders=True, progress=False)
            tl.glmeiv(mdata, mdata.uns["pairs"], grna_model="paper", progress=False)
            tl.assigned_regression(mdata, mdata.uns["pairs"], progress=False)
            tl.assignment_metrics(mdata, "truth")
        for family in ("nb", "poisson"):
            tl.glmeiv(screen, screen.uns["pairs"], grna_family=family, exact=True, progress=False)
        tl.thresholded_regression(screen, screen.uns["pairs"], se="sandwich", progress=False)
        tl.background_diagnostic(screen, progress=False)
    logger.info("The kernels are compiled.")
