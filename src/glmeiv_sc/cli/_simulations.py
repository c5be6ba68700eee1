"""The commands that need no input: `demo` and `study`."""

from argparse import Namespace

from .. import datasets, get, io, pp, studies, tl
from .._files import check_output, replacing
from .._messages import logger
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

        with replacing(arguments.figure) as draft:
            pl.study(summary)[0, 0].figure.savefig(draft, dpi=150)
