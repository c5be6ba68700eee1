"""For words of each error: how to spoil a small screen, the call that then fails, and each way of mending it."""

import gzip
import io
import json
import shlex
import shutil
import tempfile
import zipfile
from functools import cache, partial
from pathlib import Path
from unittest import mock

import anndata as ad
import numpy as np
import pandas as pd
import statsmodels.api as sm
from cellranger import write_outs
from mudata import MuData
from screens.ordinary import LIBRARY, NT, build, single

import glmeiv_sc as gs
from glmeiv_sc.cli._parser import parse

PAIRS = [("G0", "T0"), ("G1", "T1")]
CSV = "gene,target\nG0,T0\n"
N = 1200
assign = gs.pp.assign_grnas


@cache
def _screen():
    rng = np.random.default_rng(0)
    mdata = build(rng, single(rng, N), n_genes=32)
    mdata.obs["lane"], mdata.obs["x"] = pd.Categorical(np.arange(N) % 2), rng.normal(size=N)
    return mdata


def screen():
    return _screen().copy()


def fit(m, pairs=PAIRS, tool=gs.tl.glmeiv, **options):
    tool(m, pairs, key_added="glmeiv", **options)
    return gs.get.effects(m)


def fitting(*arguments, **options):
    return lambda m: fit(m, *arguments, **options)


regress = partial(fitting, PAIRS, gs.tl.assigned_regression)
threshold = partial(fitting, PAIRS, gs.tl.thresholded_regression)


def then(*steps):
    """A step that gives an object hands it on to the next."""

    def run(m):
        for step in steps:
            result = step(m)
            m = result if hasattr(result, "obs") else m
        return result if isinstance(result, pd.DataFrame) else m

    return run


def placing(what, names, **columns):
    table = pd.DataFrame({"name": names, "chr": "1", "start": 100, **columns})
    return partial(gs.pp.set_positions, **{what: table})


def put(place, name, value):
    """Sets `name` in a place such as `rna.var` or `obs`, to a value or to a function of the screen."""

    def run(m):
        *mod, slot = place.split(".")
        getattr(m[mod[0]] if mod else m, slot)[name] = value(m) if callable(value) else value

    return run


def attribute(mod, name, value):
    return lambda m: setattr(m[mod], name, value(m[mod]))


def file(name, content):
    return lambda _: Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


def cli(line):
    def run(_):
        parse(shlex.split(line)).run()

    return run


def patched(name, value, step):
    def run(m):
        with mock.patch(name, value):
            return step(m)

    return run


def targets(*controls):
    return put("grna.var", "target", [*LIBRARY[:20], *controls])


def on_one_chromosome(m):
    m["rna"].var[["chr", "start"]] = "chr1", 80_000
    m["grna"].var[["chr", "start"]] = "chr1", 20_000


def saved(m):
    gs.io.write(m, "s.h5mu")


def backed(m):
    gs.io.write(m, name := f"{len(list(Path().iterdir()))}.h5mu")
    return gs.io.read(name, backed=True)


def two_files(change=lambda m: None):
    """Saves the screen, and a changed copy, each also as genes with labels."""

    def run(m):
        for name, own in (("a", m), ("b", m.copy())):
            own["rna"].obs["label"] = np.resize(["G0", "G1", "control"], N)
            if name == "b":
                change(own)
            gs.io.write(own, f"{name}.h5mu")
            own["rna"].write_h5ad(f"{name}.h5ad")

    return run


def renamed_genes(m):
    m["rna"].var_names = [f"other{k}" for k in range(m["rna"].n_vars)]


def run_of(name, layout="h5"):
    def run(m):
        shutil.rmtree(name, ignore_errors=True)
        write_outs(m, Path(name), layout)

    return run


def read(*paths, **options):
    return lambda _: gs.io.read(paths[0] if len(paths) == 1 else paths, **options)


def guide_rows(change=lambda rows: rows, name="g.csv"):
    """Saves the genes, as of two lanes, and a table of the guides' UMIs."""

    def run(m):
        genes, counts = m["rna"].copy(), m["grna"].X.tocoo()
        genes.obs_names = [f"c{k}-{k % 2 + 1}" for k in range(N)]
        genes.write_h5ad("genes.h5ad")
        rows = {"cell": genes.obs_names[counts.row], "guide": m["grna"].var_names[counts.col], "umis": counts.data}
        change(pd.DataFrame(rows)).to_csv(name, index=False)

    return run


def unmarked(rows):
    return rows.assign(cell=rows["cell"].str[:-2])


def lane_file(lane):
    return guide_rows(lambda rows: unmarked(rows[rows["cell"].str.endswith(lane)]), f"{lane}.csv")


def comparing(calls):
    return lambda m: gs.tl.compare_assignments(m, methods="max", calls=calls, n_jobs=1)


read_apart = read("genes.h5ad", guides="g.csv")
read_mended = then(guide_rows(), read_apart)


def joined(m, kind="CRISPR Guide Capture"):
    both = ad.concat([m["rna"], m["grna"]], axis=1)
    both.var["feature_types"], both.var["target"] = ["Gene Expression"] * 32 + [kind] * 24, [""] * 32 + LIBRARY
    return both


def renamed(m, **mods):
    return MuData({name: m[own].copy() for name, own in mods.items()})


def workbook(n_sheets):
    def run(_):
        with pd.ExcelWriter("p.xlsx") as writer:
            for k in range(n_sheets):
                pd.DataFrame(PAIRS, columns=["gene", "target"]).to_excel(writer, sheet_name=f"s{k}", index=False)

    return run


def zipped(_):
    with zipfile.ZipFile("p.zip", "w") as archive:
        archive.writestr("p.csv", CSV)


def located(chromosome):
    genes = then(put("rna.var", "chr", ["chr1", "chr2"] * 16), put("rna.var", "start", 100))
    return then(genes, put("grna.var", "chr", chromosome), put("grna.var", "start", 200))


def table_case(content, *more):
    """The mend is to save the table again, as CSV UTF-8 unless `more` says otherwise."""
    return file("p.csv", content), fitting("p.csv"), *(more or [then(file("p.csv", CSV), fitting("p.csv"))])


def model_case(fails, *mends):
    def fit_arrays(options, m):
        arrays = {"outcome": m["rna"].X[:, 0].toarray()[:, 0], "proxy": m["grna"].X[:, 0].toarray()[:, 0]}
        given = arrays | options(**arrays)
        return gs.model.fit(given.pop("outcome"), given.pop("proxy"), **given)

    return None, *(partial(fit_arrays, options) for options in (fails, *mends))


def few_controls(m):
    return m[np.ravel(m["grna"].X[:, 20:].sum(axis=1) < 3) | (np.arange(N) < 25)].copy()


def new_guide(m):
    assign(m)
    m["grna"].var_names = ["new", *m["grna"].var_names[1:]]


def stale_metrics(m):
    assign(m)
    gs.tl.assignment_metrics(m, m["grna"].layers["assigned_guides"])
    return m[:600].copy()


def outgrown(m):
    small = MuData({name: own[:1000].copy() for name, own in m.mod.items()})
    small.mod.update(m.mod)
    return small


def wide(m):
    m.obsm["many"] = np.random.default_rng(0).normal(size=(N, 150))
    m.obsm["more"] = np.random.default_rng(1).normal(size=(N, 60))


def by_blocks(folder):
    step = patched("glmeiv_sc._screen._gene_chunks.GENE_BLOCK", 10_000, fitting("all"))
    step = patched("glmeiv_sc._estimator._chunks._MAX_COUNTS", 10_000, step)
    return patched("tempfile.tempdir", folder, step)


def no_room(folder):
    class File(io.FileIO):
        def write(self, content):
            if folder == "full":
                raise OSError(28, "No space left on device")
            return super().write(content)

    step = patched("tempfile.TemporaryFile", lambda **_: File(tempfile.mkstemp(dir=folder)[0], "r+"), by_blocks(folder))
    return then(lambda _: Path(folder).mkdir(exist_ok=True), step)


mock_controls, as_mock = targets(*["mock"] * 4), {"control_label": "mock"}
logged = attribute("rna", "X", lambda own: own.X.log1p())
keep_counts = put("rna.layers", "counts", lambda m: m["rna"].X.copy())
as_calls = attribute("grna", "X", lambda own: (own.X > 4).astype("f4"))
twins = attribute("rna", "var_names", lambda own: ["G0", "G0", *own.var_names[2:]])
with_ids = put("rna.var", "gene_ids", [f"id{k}" for k in range(32)])
same_cells = [attribute(mod, "obs_names", lambda own: ["a", "a", *own.obs_names[2:]]) for mod in ("rna", "grna")]
calls_table = lambda m: pd.DataFrame(m["grna"].X.toarray() > 4, m.obs_names, m["grna"].var_names)  # noqa: E731
labels = lambda m: pd.Series(np.array(LIBRARY)[np.ravel(m["grna"].X.argmax(axis=1))], m.obs_names)  # noqa: E731
shard = lambda k, more="": cli(f"fit s.h5mu --pairs all --shard {k}/2 -o {k}.h5 {more}")  # noqa: E731
shards, merge = then(saved, shard(1), shard(2)), cli("merge 1.h5 2.h5 -o e.csv")
checkpointed, forget = fitting(checkpoint="c"), lambda _: shutil.rmtree("c")
QC = {"max_p_mito": None}
GAMMA = sm.families.Gamma(sm.families.links.Log())

# fmt: off
ADVICE = {
    # Controls and models.
    "Too few control cells": (few_controls, fitting(control="non-targeting"), fitting(control="complement")),
    'or use `control="complement"`': (
        mock_controls, fitting(control="non-targeting"), fitting(control="non-targeting", **as_mock),
        fitting(control="complement")),
    "takes no `grna_family`": (
        None, fitting(grna_model="pooled", grna_family="nb"), fitting(grna_model="pooled"),
        fitting(grna_model="paper", grna_family="nb")),
    "there is no Bayes threshold": (
        attribute("grna", "X", lambda own: np.random.default_rng(0).poisson(2, own.shape)),
        threshold(threshold="bayes_dataset", size_factor="total"), threshold(threshold=5, size_factor="total")),
    "would call every cell": (None, threshold(threshold=0), threshold(threshold=3)),
    "non-targeting guides, and the library has": (
        mock_controls, fitting("all", calibrate=True), fitting("all", calibrate=True, **as_mock), fitting("all")),
    "the paper's models take at most": (
        put("obs", "well", pd.Categorical(np.arange(N) % 210)), fitting(covariates=["well"], grna_model="paper"),
        fitting(covariates=["well"], grna_model="pooled"), fitting(grna_model="paper")),
    "Unknown family": (None, fitting(family="negbin"), fitting(family="nb"), fitting(family=sm.families.Poisson())),
    "Leave it out or change family": (
        None, fitting(family="poisson", nb_size=5), fitting(family="poisson"), fitting(family="nb", nb_size=5)),
    "The check tests non-targeting guides": (
        then(mock_controls, located("chr1")), gs.tl.calibration_check, partial(gs.tl.calibration_check, **as_mock),
        then(lambda m: fit(m, gs.pp.negative_control_pairs(m, source="other_chromosomes")), gs.pl.qq)),
    "Lower `min_detected`": (
        None, partial(gs.tl.calibration_check, min_detected=1, rare_genes=False),
        partial(gs.tl.calibration_check, min_detected=0.5, rare_genes=False)),
    "Leave `grna_model` out": (
        None, lambda m: gs.tl.contamination(m, PAIRS, grna_model="pooled"),
        lambda m: gs.tl.contamination(m, PAIRS, levels=[0], n_rep=1)),
    "Name a column of conditions": (
        None, fitting(groupby="x"), fitting(groupby="lane"),
        then(put("obs", "bin", lambda m: pd.qcut(m.obs["x"], 2)), fitting(groupby="bin"))),
    "Responders and replicates go with": (None, fitting(responders=True, grna_model="paper"), fitting(responders=True)),
    "Run it on each group's cells": (
        None, partial(gs.tl.responders, groupby="lane"), lambda m: gs.tl.responders(m[m.obs["lane"] == 0].copy())),
    "Run `gs.tl.responders` again": (
        then(gs.tl.responders, lambda m: m.obsm.pop("responders_score")), gs.get.responders, then(gs.tl.responders, gs.get.responders)),
    "Name two with `group=`": (
        fitting(groupby="lane"), partial(gs.pl.compare_groups, group=0), partial(gs.pl.compare_groups, group=[0, 1])),
    "Fit it with `groupby=`": (fit, gs.pl.group_effects, then(fitting(groupby="lane"), gs.pl.group_effects)),
    # Checkpoints, shards and outputs.
    "is not a checkpoint": (file("c", "text"), checkpointed, fitting(checkpoint="new")),
    "was made with other data or options": (
        checkpointed, fitting(checkpoint="c", alpha=0.1), fitting(checkpoint="d", alpha=0.1),
        then(forget, fitting(checkpoint="c", alpha=0.1))),
    "is damaged, so its origin is unknown": (
        then(checkpointed, file("c/manifest.json", json.dumps([]))), checkpointed, then(forget, checkpointed)),
    "Create it first": (
        None, lambda m: gs.io.write(m, "a/s.h5mu"), then(lambda _: Path("a").mkdir(), lambda m: gs.io.write(m, "a/s.h5mu"))),
    "Name a file in it": (
        lambda _: Path("a.h5mu").mkdir(), lambda m: gs.io.write(m, "a.h5mu"), lambda m: gs.io.write(m, "a.h5mu/s.h5mu")),
    "Name a folder with more room": (backed, no_room("full"), no_room("roomy")),
    "has no pairs of its own": (
        then(saved, file("p.csv", CSV)), cli("fit s.h5mu -o e.csv"), cli("fit s.h5mu -o e.csv --pairs p.csv"),
        cli("fit s.h5mu -o e.csv --pairs all")),
    "Shards hold no counts": (
        shards, cli("merge 1.h5 2.h5 -o m.h5mu"), cli("merge 1.h5 2.h5 -o m.h5mu -o m.h5ad --screen s.h5mu")),
    "A shard keeps all its pairs": (shards, shard(1, "--fdr 0.1"), cli("merge 1.h5 2.h5 -o e.csv --fdr 0.1")),
    "would overwrite the input": (saved, cli("assign s.h5mu -o s.h5mu"), cli("assign s.h5mu -o t.h5mu")),
    "Give each its own name": (saved, cli("assign s.h5mu -o a.csv -o ./a.csv"), cli("assign s.h5mu -o a.csv -o b.csv")),
    "or `del` that screen": (
        then(saved, lambda _: gs.io.read("s.h5mu", backed=True)), lambda m: gs.io.write(screen(), "s.h5mu"),
        lambda m: gs.io.write(screen(), "t.h5mu")),
    "Save the table as .parquet or .csv": (
        None, lambda m: gs.io.write_table(pd.DataFrame({"x": ["A" * 40_000]}), "a.xlsx"),
        lambda m: gs.io.write_table(pd.DataFrame({"x": ["A" * 40_000]}), "a.parquet")),
    "Give yours another name for `by`": (
        put("obs", "target", lambda m: m.obs["lane"]), lambda m: gs.get.pseudobulk(m, "target"),
        lambda m: gs.get.pseudobulk(m, "lane")),
    "Missing shards": (then(saved, shard(1)), cli("merge 1.h5 -o e.csv"), then(shard(2), merge)),
    "Run that shard again": (then(shards, file("2.h5", "cut")), merge, then(shard(2), merge)),
    "Links have fold changes": (
        then(on_one_chromosome, fitting(family="gaussian")), gs.get.links, then(fit, gs.get.links)),
    "Links are those of one group": (
        then(on_one_chromosome, fitting(groupby="lane")), gs.get.links, lambda m: gs.get.links(m, group=1)),
    "Write a table instead": (
        fit, lambda m: gs.io.write_effects(m, "e.h5ad", fdr=0.1), lambda m: gs.io.write_effects(m, "e.csv", fdr=0.1)),
    'contain. Use "long"': (
        then(attribute("grna", "var_names", lambda own: own.var_names + "|a"), assign),
        lambda m: gs.io.write_calls(m, "c.csv", layout="cellranger"), lambda m: gs.io.write_calls(m, "c.csv", layout="long")),
    # Calls.
    "Run `gs.pp.assign_grnas` again": (new_guide, gs.get.posterior, then(assign, gs.get.posterior)),
    "must hold 0 and 1 only": (
        None, regress(calls="X"), then(assign, regress()),
        then(assign, lambda m: regress(calls=m["grna"].obsm["grna_posterior"] > 0.5)(m))),
    "The guide modality has no calls": (
        None, regress(), then(assign, regress()), then(as_calls, regress(calls="X")),
        then(put("obs", "label", labels), regress(calls="label")), lambda m: regress(calls=calls_table(m))(m),
        then(put("grna.layers", "mine", lambda m: m["grna"].X > 4), regress(calls="mine"))),
    "looks like calls and not UMI counts": (
        then(put("grna.layers", "umis", lambda m: m["grna"].X.copy()), as_calls), fit, fitting(grna_layer="umis"),
        regress(calls="X")),
    "Correct them, or leave them empty": (
        put("obs", "label", lambda m: labels(m).replace("T5", "T55")), regress(calls="label"),
        *(then(put("obs", "label", lambda m, to=to: m.obs["label"].replace("T55", to)), regress(calls="label"))
          for to in ("T5", "", None))),
    "Index it by the cells' names": (
        None, lambda m: regress(calls=labels(m).reset_index(drop=True))(m), lambda m: regress(calls=labels(m))(m)),
    "Put them in a layer, and fit it by name": (
        lambda m: regress(calls=calls_table(m))(m), gs.tl.calibration_check,
        then(put("grna.layers", "mine", lambda m: m["grna"].X > 4), regress(calls="mine"), gs.tl.calibration_check)),
    "` with it.": (None, partial(assign, threshold=3), partial(assign, threshold=3, method="threshold")),
    "The pooled method is for counts": (
        None, partial(assign, family="gaussian"), partial(assign, family="gaussian", method="mixture")),
    "`fdr` needs posteriors": (
        None, partial(assign, fdr=0.1, method="max"), partial(assign, fdr=0.1), partial(assign, fdr=0.1, method="mixture")),
    "Give `min_posterior` or `fdr`": (
        None, partial(assign, fdr=0.1, min_posterior=0.9), partial(assign, fdr=0.1), partial(assign, min_posterior=0.9)),
    "Run `gs.tl.assignment_metrics` again": (
        stale_metrics, gs.pl.confusion_matrix, then(gs.tl.assignment_metrics, gs.pl.confusion_matrix)),
    # Counts and covariates.
    "does not hold raw counts": (then(keep_counts, logged), fit, fitting(layer="counts")),
    "modality has no `X`": (then(keep_counts, attribute("rna", "X", lambda _: None)), fit, fitting(layer="counts")),
    "too many to estimate": (
        put("obs", "text", lambda m: m.obs["x"].astype(str)), fitting(covariates=["text"]), fit,
        then(put("obs", "text", lambda m: m.obs["text"].astype(float)), fitting(covariates=["text"]))),
    "Leave the response out": (None, fitting(covariates="y ~ x"), fitting(covariates="~ x")),
    "Put the values in `obs`": (None, lambda m: fit(m, covariates=m.obs[["x"]]), fitting(covariates=["x"])),
    "Use fewer covariates": (wide, fitting(covariates=["many", "more"]), fitting(covariates=["x"])),
    "Fill those values, or remove the cells": (
        put("obs", "x", lambda m: m.obs["x"].where(m.obs["x"] < 2)), fitting(covariates=["x"]),
        then(put("obs", "x", lambda m: m.obs["x"].fillna(0)), fitting(covariates=["x"])),
        lambda m: fit(m[m.obs["x"].notna()].copy(), covariates=["x"])),
    "A formula takes `obs` columns": (
        put("obsm", "pcs", np.random.default_rng(0).normal(size=(N, 2))), fitting(covariates="~ x + pcs"),
        fitting(covariates=["~ x", "pcs"])),
    "The modalities disagree": (
        then(put("rna.obs", "y", np.sin(np.arange(N))), put("grna.obs", "y", 1.0)), fitting(covariates=["y"]),
        fitting(covariates=["rna:y"])),
    "It should be each cell's total UMIs": (
        then(put("rna.obs", "library_size", -1.0), put("obs", "umis", 160.0)), fit, fitting(library_size="umis"),
        then(put("rna.obs", "library_size", lambda m: np.ravel(m["rna"].X.sum(axis=1))), fit)),
    "Check `layer`, `grna_layer`": (
        put("rna.layers", "empty", np.zeros((N, 32))), fitting(layer="empty"), fitting(layer=None)),
    "Loosen them": (
        None, partial(gs.pp.qc, min_mean=99, **QC), *(partial(gs.pp.qc, min_mean=own, **QC) for own in (1, None))),
    # Guides.
    "Name one of those, or add the targets": (
        None, fitting(target_key="gene"), fitting(target_key="target"),
        then(lambda m: gs.pp.set_targets(m, m["grna"].var.rename_axis("guide")), fit)),
    "Add the columns `chr` and `start`": (None, gs.pp.cis_pairs, then(located("chr1"), gs.pp.cis_pairs)),
    "Give the annotation that the reads were counted with": (
        None, placing("genes", ["Actb"]), placing("genes", ["G0"])),
    "Name each row as the screen does": (None, placing("targets", ["peak_1"]), placing("targets", ["T0"])),
    "has more than one column for": (None, placing("targets", ["T0"], chromStart=9), placing("targets", ["T0"])),
    "has values that are no position": (
        then(located("chr1"), put("grna.var", "start", ["promoter", *["200"] * 23])), gs.pp.cis_pairs,
        *(then(put("grna.var", "start", [own, *["200"] * 23]), gs.pp.cis_pairs) for own in ("200", ""))),
    "Check that both use one genome build": (located("chr9"), gs.pp.cis_pairs, then(located("1"), gs.pp.cis_pairs)),
    "Name the controls as the guides' table does": (None, fitting(control_label="NTC"), fitting(control_label=NT)),
    "Guide names repeat": (
        attribute("grna", "var_names", lambda own: ["g1", *own.var_names[1:]]), fit,
        then(lambda m: m["grna"].var_names_make_unique(), fit)),
    "Every guide is a control": (
        put("grna.var", "target", NT), fitting("all"),
        then(lambda m: gs.pp.set_targets(m, dict(zip(m["grna"].var_names, LIBRARY, strict=True))), fitting("all"))),
    "Use the same names in both": (
        None, lambda m: gs.pp.set_targets(m, {"sg0": "T0"}), lambda m: gs.pp.set_targets(m, {"g0": "T0"})),
    "is named like a gene": (
        None, gs.pp.positive_control_pairs,
        *(then(put("rna.var", key, [f"T{k}" for k in range(32)]), gs.pp.positive_control_pairs)
          for key in ("gene_symbols", "gene_ids"))),
    'or use `source="other_chromosomes"`': (
        then(mock_controls, located("chr1")), gs.pp.negative_control_pairs,
        partial(gs.pp.negative_control_pairs, **as_mock), partial(gs.pp.negative_control_pairs, source="other_chromosomes")),
    # Modalities and cells.
    "could each hold the": (partial(renamed, rna="rna", gex="rna", grna="grna"), fit, fitting(rna_mod="gex")),
    "modality among": (partial(renamed, rna="rna", other="grna"), fit, fitting(grna_mod="other")),
    "holds both genes and guides": (joined, assign, then(gs.io.split_features, fit)),
    "not an AnnData. Build one": (
        lambda m: m["grna"], fit, lambda guides: fit(MuData({"rna": screen()["rna"], "grna": guides}))),
    "Read files with `gs.io.read`": (saved, lambda _: fit("s.h5mu"), then(read("s.h5mu"), fit)),
    "Give both the same barcodes": (
        lambda m: MuData({"rna": m["rna"], "grna": ad.concat({"1": m["grna"]}, index_unique="-", merge="same")}), fit,
        lambda m: fit(MuData({"rna": ad.concat({"1": m["rna"]}, index_unique="-"), "grna": m["grna"]}))),
    "Cell names repeat": (
        then(*same_cells, attribute("grna", "obs_names", lambda own: [*own.obs_names[:-1], "z"])), fit,
        then(lambda m: [own.obs_names_make_unique() for own in m.mod.values()], lambda m: MuData(m.mod), fit)),
    "has cells that the MuData lacks": (outgrown, fit, then(lambda m: m.update(), fit)),
    "A modality was changed": (
        outgrown, partial(gs.pp.qc, **QC), then(lambda m: m.update(), partial(gs.pp.qc, **QC))),
    # Pairs and results.
    "Test fewer genes or targets at a time": (
        None, *(patched("glmeiv_sc._screen._pairs.memory_limit", lambda: 1e5, step)
                for step in (gs.pp.trans_pairs, fit, fitting("all")))),
    "Complete or remove those rows": (None, fitting([*PAIRS, ("G2", "")]), fit, fitting([*PAIRS, ("G2", "T2")])),
    "Use gene ids, or call": (
        then(with_ids, twins), fitting([("G0", "T0")]), fitting([("id0", "T0")]),
        then(lambda m: m["rna"].var_names_make_unique(), fitting([("G0", "T0")]))),
    "Use its id, one of": (
        then(with_ids, put("rna.var", "gene_symbols", ["G0"] * 32)), fitting([("G0", "T0")]), fitting([("id0", "T0")])),
    "Correct the names, or pass": (
        None, fitting([("G0", "T0"), ("GG1", "T1")]), fit, fitting([("G0", "T0"), ("GG1", "T1")], on_missing="skip")),
    "There is no result in": (None, gs.get.effects, then(fit, gs.get.effects)),
    "Give both `gene` and `target`": (
        then(assign, fit), lambda m: gs.get.posterior(m, "G0"), lambda m: gs.get.posterior(m, "G0", "T0"),
        partial(gs.get.posterior, grna="g0")),
    "would not fit in memory": (
        fitting("all"), *(patched("glmeiv_sc._results._table.memory_limit", lambda: 1e5, step) for step in (
            gs.get.effects, partial(gs.get.effects, gene="G0"), partial(gs.get.effects, target="T0"),
            partial(gs.get.effects, fdr=0.01), gs.get.effect_matrix,
            patched("glmeiv_sc._results._matrices._BLOCK", 64, lambda m: gs.io.write_effects(m, "e.csv"))))),
    "Fit it again": (then(fit, lambda m: m[:900].copy()), gs.pl.gene_expression, then(fit, gs.pl.gene_expression)),
    # Tables.
    "several columns that could be the": table_case("a,b,c\nG30,G31,T0\n", then(
        file("p.csv", "gene,b,c\nG30,G31,T0\n"), fitting("p.csv"))),
    "Name the set in each of its rows": (
        file("s.csv", "set,gene\nA,G0\nA,G1\n,G2\n"), lambda m: gs.tl.phenotypes(m, "s.csv"),
        *(then(file("s.csv", f"set,gene\nA,G0\n{own},G1\n{own},G2\n"), lambda m: gs.tl.phenotypes(m, "s.csv")) for own in ("A", ""))),
    "more than one column named": table_case("gene,target,gene\nG0,T0,G1\n"),
    "Split it, or pass a DataFrame": (
        file("p.csv", CSV * 9), *(patched("glmeiv_sc._screen._tables.MAX_BYTES", 99, step) for step in (
            fitting("p.csv"), then(file("p.csv", CSV), fitting("p.csv")), lambda m: fit(m, pd.read_csv("p.csv")[:1])))),
    "old or encrypted Excel file": table_case(b"\xd0\xcf\x11\xe0" + bytes(99), then(workbook(1), fitting("p.xlsx"))),
    "is not a text table": table_case(b"gene\0\0\0"),
    "the file does not say what it is": table_case("gene,target,note\nG0,T0,é\n".encode("cp1252"), then(
        file("p.csv", "gene,target,note\nG0,T0,é\n"), fitting("p.csv"))),
    "Put quotes round any name": table_case("gene,target,note\nG0,T0,a,b\n", then(
        file("p.csv", 'gene,target,note\nG0,T0,"a,b"\n'), fitting("p.csv"))),
    "damaged gzip file": table_case(gzip.compress(CSV.encode())[:-9], then(
        file("p.csv", gzip.compress(CSV.encode())), fitting("p.csv"))),
    "Check its quotes": table_case('gene,target\n"G0,T0\n'),
    "Save the right one alone": (workbook(2), fitting("p.xlsx"), then(workbook(1), fitting("p.xlsx"))),
    "Unpack it": (zipped, fitting("p.zip"), then(lambda _: shutil.unpack_archive("p.zip"), fitting("p.csv"))),
    "as a DataFrame, the path of a table": (file("p.csv", CSV), fitting(["G0", "T0"]), fit, fitting("p.csv")),
    # Runs.
    "cannot be named from their paths": (
        then(run_of("a"), run_of("b")), read("a", "a"), read("a", "b"), read({"x": "a", "y": "a"})),
    "Name a Cell Ranger run's folder": (
        run_of("a/run/outs"), read("a"), read("a/run"), read("a/run/outs"), read("a/run/outs/filtered_feature_bc_matrix.h5")),
    "Count all with one transcriptome": (
        then(run_of("a"), lambda m: run_of("b")(m[:, 1:].copy())), read("a", "b"), then(run_of("b"), read("a", "b"))),
    "If the guides have another type": (
        lambda m: joined(m, "Barcode"), gs.io.split_features, then(partial(gs.io.split_features, grna_type="Barcode"), fit),
        then(partial(gs.io.split_features, targets={f"g{k}": name for k, name in enumerate(LIBRARY)}), fit)),
    "`grna_type` is ": (
        lambda m: joined(m, "Barcode"), partial(gs.io.split_features, grna_type="guides"),
        partial(gs.io.split_features, grna_type="Barcode")),
    "is not a whole Matrix Market file": (
        then(run_of("a", "plain"), file("a/filtered_feature_bc_matrix/matrix.mtx", "cut")), read("a"),
        then(run_of("a", "plain"), read("a"))),
    "Give each a folder": (
        then(run_of("a", "plain"), file("a/filtered_feature_bc_matrix/b_matrix.mtx", "")), read("a"),
        then(lambda _: shutil.move("a/filtered_feature_bc_matrix/b_matrix.mtx", tempfile.mkdtemp(dir=".")), read("a"))),
    "Add a column `lane`, or give a guide file for each lane": (
        guide_rows(unmarked), read_apart,
        then(guide_rows(lambda rows: unmarked(rows).assign(lane=rows["cell"].str[-1])), read_apart),
        then(lane_file("1"), lane_file("2"), read("genes.h5ad", guides=["1.csv", "2.csv"]))),
    "List a file of calls for each lane": (
        then(lane_file("1"), lane_file("2"), guide_rows(lambda rows: rows[rows["cell"].str.endswith("1")]),
             read("genes.h5ad", guides=["1.csv", "2.csv"])),
        comparing({"theirs": "g.csv"}), comparing({"theirs": ["1.csv", "2.csv"]}),
        then(lambda m: m[m.obs_names.str.endswith("1")].copy(), comparing({"theirs": "g.csv"}))),
    "Give those calls another name": (None, comparing({"max": 3}), comparing({"three": 3})),
    "must give each set of calls a name": (None, comparing({3: 3}), comparing({"theirs": 3})),
    "Give one file for each lane": (guide_rows(), read("genes.h5ad", guides=["g.csv", "g.csv"]), read_apart),
    "Call the right column `umis`": (
        guide_rows(lambda rows: rows.assign(a=rows["umis"], b=rows["umis"]).drop(columns="umis")), read_apart,
        read_mended),
    "Call that column `guide`": (
        guide_rows(lambda rows: rows.rename(columns={"guide": "a"}).assign(b="x")), read_apart, read_mended,
        read("genes.h5ad", guides="g.csv", targets={f"g{k}": name for k, name in enumerate(LIBRARY)})),
    "Name each file once": (two_files(), lambda _: gs.io.read({"a": "a.h5mu", "b": "./a.h5mu"}), then(read("a.h5mu", "b.h5mu"), fit)),
    "and save them with `gs.io.write` first": (
        then(saved, run_of("a")), read("s.h5mu", "a"),
        then(read("a"), lambda m: gs.io.write(m, "a.h5mu"), read("s.h5mu", "a.h5mu"))),
    "Name the genes alike in all files": (
        two_files(renamed_genes), read("a.h5mu", "b.h5mu"), then(lambda _: screen(), two_files(), read("a.h5mu", "b.h5mu"), fit)),
    "say which is right with `targets=`": (
        two_files(targets("T0", NT, NT, NT)), read("a.h5mu", "b.h5mu"),
        lambda m: fit(gs.io.read(["a.h5mu", "b.h5mu"], targets=dict(m["grna"].var["target"])))),
    "Give the column the same name": (
        two_files(lambda m: m["rna"].obs.pop("label")), read("a.h5ad", "b.h5ad", labels="label"),
        then(lambda _: screen(), lambda m: Path("a.h5ad").unlink(), two_files(), read("a.h5ad", "b.h5ad", labels="label"))),
    "could not find them again": (
        None, lambda m: gs.io.write(m, "s.h5mu", counts=False), saved, then(backed, lambda m: gs.io.write(m, "s.h5mu", counts=False))),
    "Save them with the screen": (
        then(backed, lambda _: Path("0.h5mu").unlink()), lambda m: gs.io.write(m, "s.h5mu", counts=False), saved),
    "in its old place or beside it": (
        then(backed, lambda m: gs.io.write(m, "s.h5mu", counts=False), lambda _: Path("0.h5mu").rename("x.h5mu")),
        then(read("s.h5mu"), fit), then(lambda _: Path("0.h5mu").symlink_to("x.h5mu"), read("s.h5mu"), fit)),
    "--no-counts needs gene counts": (run_of("a"), cli("assign a -o s.h5mu --no-counts"), cli("assign a -o s.h5mu")),
    "Name files of guide counts": (
        then(saved, lambda m: m["grna"].write_h5ad("g.h5ad")), read("s.h5mu", "g.h5ad"), then(read("s.h5mu", guides="g.h5ad"), fit)),
    "If it is Cell Ranger's, name it .h5": (
        then(run_of("a"), lambda _: Path("a/filtered_feature_bc_matrix.h5").rename("m.h5ad")), read("m.h5ad"),
        then(lambda _: Path("m.h5ad").rename("m.h5"), read("m.h5"), fit)),
    # Arrays.
    "Remove those observations": model_case(
        lambda outcome, proxy: {"outcome": np.r_[np.nan, outcome[1:]]},
        lambda outcome, proxy: {"outcome": outcome[1:], "proxy": proxy[1:]}),
    "Use another, such as 'gaussian'": model_case(
        lambda outcome, proxy: {"outcome": outcome / 3}, lambda outcome, proxy: {"outcome": outcome / 3, "family": "gaussian"}),
    "Code factors as 0/1": model_case(
        lambda **_: {"covariates": pd.DataFrame({"lane": ["a", "b"] * 600})},
        lambda **_: {"covariates": pd.get_dummies(pd.DataFrame({"lane": ["a", "b"] * 600}), drop_first=True)}),
    "the model has its own intercept": model_case(lambda **_: {"covariates": np.ones((N, 1))}, lambda **_: {}),
    "The accelerated EM has closed forms": model_case(
        *(lambda outcome, proxy, method=method: {"outcome": outcome + 1, "family": GAMMA, "method": method, "n_starts": 1}
          for method in ("accelerated_em", "em"))),
    "`labels` must be 0 or 1": (
        None, lambda _: gs.model.fit_regression(np.arange(99) % 7, np.arange(99)),
        lambda _: gs.model.fit_regression(np.arange(99) % 7, np.arange(99) > 50), lambda _: gs.model.fit(np.arange(99) % 7, np.arange(99))),
}
# fmt: on
