"""Guide counts in a second file come back as the same numbers, on the same cells."""

import gzip
import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import glmeiv_sc as gs
from glmeiv_sc.cli import main

N = 120
RNG = np.random.default_rng(0)
BARE = ["".join(row) for row in RNG.choice(list("ACGT"), (N, 16))]
LANES = np.arange(N) % 3 + 1
CELLS = [f"{barcode}-{lane}" for barcode, lane in zip(BARE, LANES, strict=True)]
GUIDES = [f"g{k}" for k in range(6)]
TARGETS = {guide: f"T{k // 2}" for k, guide in enumerate(GUIDES)}
WIDE = pd.DataFrame(RNG.poisson(0.4, (N, 6)) + 30 * np.eye(6, dtype=int)[RNG.integers(6, size=N)], CELLS, GUIDES)
LONG = WIDE.stack().rename_axis(["cell", "guide"]).reset_index(name="umis").query("umis > 0")
GENES = pd.DataFrame(RNG.poisson(3, (N, 8)), CELLS).add_prefix("G")
STACKED = LONG.assign(cell=LONG["cell"].str[:-1] + "1")
LANE_OF_ROW = LONG["cell"].str[-1]


@pytest.fixture(autouse=True)
def genes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ad.AnnData(GENES.astype("f4")).write_h5ad("genes.h5ad")


def read(guides="a.csv", genes="genes.h5ad", **options):
    return gs.io.read(genes, guides=guides, **options)


def assert_counts(adata, expected=WIDE):
    pd.testing.assert_frame_equal(adata.to_df().astype(int), expected, check_like=True, check_index_type=False)


def molecules():
    rows = LONG.loc[LONG.index.repeat(LONG["umis"]), ["cell", "guide"]]
    return rows.assign(umi=["".join(row) for row in RNG.choice(list("ACGT"), (len(rows), 12))], reads=7)


TABLES = {
    "write.table": lambda: WIDE.to_csv(sep=" ", index_label=False, quoting=2),
    "write.table, long": lambda: LONG.to_csv(sep="\t", index_label=False),
    "check.names": lambda: WIDE.T.rename(columns=lambda name: name.replace("-", ".")).to_csv(),
    "row numbers": lambda: WIDE.reset_index().rename_axis("X").to_csv(),
    "row numbers, across": lambda: WIDE.T.reset_index().to_csv(),
    "totals": lambda: (
        pd.concat([WIDE, WIDE.sum().to_frame("all").T]).pipe(lambda t: t.assign(n=t.sum(axis=1))).to_csv()
    ),
    "wide, with lanes": lambda: WIDE.set_axis(BARE).assign(gemgroup=LANES).to_csv(),
    "title": lambda: "Guide counts\n\n" + WIDE.to_csv(sep=";"),
    "no header": lambda: LONG[["umis", "guide", "cell"]].to_csv(header=False, index=False),
    "other headers": lambda: LONG.set_axis(["Var1", "Var2", "Freq"], axis=1).to_csv(),
    "a cell's total beside": lambda: (
        LONG.rename(columns={"umis": "n"}).assign(total_umis=LONG.groupby("cell")["umis"].transform("sum")).to_csv()
    ),
    "lanes by number": lambda: STACKED.assign(gemgroup=LANE_OF_ROW).to_csv(index=False),
    "lanes by any name": lambda: STACKED.assign(chip=LANE_OF_ROW.map({"1": "z", "2": "x", "3": "y"})).to_csv(),
    "lanes as prefixes": lambda: LONG.assign(cell="run" + LANE_OF_ROW + "_" + STACKED["cell"]).to_csv(),
    "molecules": lambda: molecules().to_csv(index=False),
}


@pytest.mark.parametrize("targets", [None, TARGETS])
@pytest.mark.parametrize("layout", TABLES)
def test_tables_as_labs_write_them(layout, targets, tmp_path):
    (tmp_path / "a.csv").write_text(TABLES[layout]())
    assert_counts(read(targets=targets)["grna"])


def test_the_library_says_which_column_has_the_guides():
    LONG.rename(columns={"guide": "barcode"}).assign(sgrna=LONG["guide"] + "ACGT").to_csv("a.csv")
    assert_counts(read(targets=TARGETS)["grna"])


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (STACKED, "belong to several lanes"),
        (LONG.rename(columns={"umis": "a"}).assign(b=LONG["umis"] * 9), "'a', 'b' in a.csv could be the UMIs"),
        (LONG.astype(str).replace({"umis": {"30": "1.000"}}), "'1.000' among its UMIs"),
        (LONG.assign(cell=LONG["cell"].where(LONG["cell"].isin(CELLS[:30]), "N" + LONG["cell"])), "90 barcodes.*90 c"),
        (pd.concat([WIDE, WIDE[:1]]).reset_index(), "more than once"),
        (WIDE.T, "with a name for each row"),
    ],
)
def test_what_is_ambiguous_is_refused(table, words):
    table.to_csv("a.csv", index=False)
    with pytest.raises(ValueError, match=words):
        read()


def test_the_cells_of_an_absent_lane_are_not_taken_to_lack_guides(caplog):
    STACKED[LANE_OF_ROW == "2"].to_csv("a.csv")
    assert_counts(read()["grna"], WIDE[LANES == 2])
    assert "80 cells" in caplog.text


def test_a_barcode_of_two_lanes_gets_the_guides_of_its_own():
    twins = {CELLS[1]: f"{BARE[0]}-2"}
    ad.AnnData(GENES.rename(twins).astype("f4")).write_h5ad("genes.h5ad")
    STACKED.replace(f"{BARE[1]}-1", CELLS[0]).assign(lane=LANE_OF_ROW).to_csv("a.csv")
    assert_counts(read()["grna"], WIDE.rename(twins))


def test_a_list_of_cells_for_each_guide_gives_labels():
    labels = WIDE.idxmax(axis=1)
    pd.Series(CELLS).groupby(labels.to_numpy()).agg(", ".join).to_csv("a.csv", header=False)
    assert read()["grna"].to_df().idxmax(axis=1).tolist() == labels.tolist()


def test_a_file_for_each_lane_in_any_order():
    for lane in "123":
        STACKED[lane == LANE_OF_ROW].to_csv(f"{lane}.csv")
    assert_counts(read(["3.csv", "1.csv", "2.csv"])["grna"])
    assert not main(["assign", "genes.h5ad", "--guides", "1.csv", "2.csv", "3.csv", "--method", "max", "-o", "a.h5mu"])
    assert_counts(gs.io.read("a.h5mu")["grna"])


def test_geo_files_whose_lanes_have_the_same_barcodes():
    for lane, rows in (("a", slice(60)), ("b", slice(60, None))):
        for kind, table in (("genes", GENES), ("guides", WIDE)):
            io.mmwrite(f"{lane}_{kind}_matrix.mtx", sparse.coo_matrix(table[rows].T))
            pd.Series(table.columns).to_csv(f"{lane}_{kind}_features.tsv.gz", header=False, index=False)
            pd.Series(BARE[:60]).to_csv(f"{lane}_{kind}_barcodes.tsv.gz", header=False, index=False)
    mdata = read(["a_guides_matrix.mtx", "b_guides_matrix.mtx"], ["a_genes_matrix.mtx", "b_genes_matrix.mtx"])
    assert_counts(mdata["grna"], WIDE.set_axis(mdata["rna"].obs_names))
    np.testing.assert_array_equal(mdata["rna"].X.toarray(), GENES)


@pytest.mark.parametrize("cells", [CELLS, [f"c{k}" for k in range(N)]])
@pytest.mark.parametrize("is_across", [True, False])
def test_genes_in_a_text_matrix(cells, is_across):
    table = GENES.set_axis(cells)
    with gzip.open("genes.txt.gz", "wt") as file:
        (table.T if is_across else table).to_csv(file, sep="\t", index_label=False)
    WIDE.set_axis(cells).to_csv("a.csv")
    assert_counts(read(genes="genes.txt.gz")["rna"], table)


def test_a_wide_table_is_never_held_whole(tmp_path):
    pd.DataFrame(np.eye(4000, N, dtype=int), columns=CELLS).rename("g{}".format).to_csv("a.csv")
    tracemalloc.start()
    grna = read()["grna"]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert grna.X.sum() == N
    assert peak < 4 * (tmp_path / "a.csv").stat().st_size
