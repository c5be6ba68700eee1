"""Tables as people save them give the clean table, or a message that names the cause."""

import datetime
import gzip

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import glmeiv_sc as gs
from glmeiv_sc._screen import _tables
from glmeiv_sc._screen._pairs import read_pairs

CLEAN = "gene,target,note\nNA,é 1,007\nNaN,t2,\n"
ROWS = [["NA", "é 1", "007"], ["NaN", "t2", ""]]
VARIANTS = {
    "plain": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "big-endian UTF-16": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "semicolons and a hint": f"sep=;\n{CLEAN.replace(',', ';')}".encode(),
    "old line ends": CLEAN.replace("\n", "\r").encode(),
    "a title and blank rows": ("My pairs, final\n\n" + CLEAN.replace("\n", "\r\n,,\r\n")).encode(),
    "spaces and case": CLEAN.replace(",", " , ").replace("gene", "\u00a0GENE").encode(),
    "sceptre": CLEAN.replace("gene,target", "response_id,grna_group").encode(),
    "IGVF": CLEAN.replace("gene,target", "Gene ID,intended_target_name").encode(),
    "repeats": (CLEAN + CLEAN).encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants(tmp_path, variant):
    (tmp_path / "pairs.csv").write_bytes(VARIANTS[variant])
    table = read_pairs(tmp_path / "pairs.csv")
    assert (list(table), table.to_numpy().tolist()) == (["gene", "target", "note"], ROWS)


def test_workbooks(tmp_path, high):
    with pd.ExcelWriter(tmp_path / "pairs.xlsx") as book:
        pd.DataFrame({"read me": ["notes"]}).to_excel(book, sheet_name="about")
        pd.DataFrame(ROWS, columns=["Gene", "Target", "note"]).to_excel(book, startrow=2, startcol=1, index=False)
    assert read_pairs(tmp_path / "pairs.xlsx").to_numpy().tolist() == ROWS
    pd.DataFrame({"gene": [datetime.datetime(2026, 9, 2)], "target": "target_0"}).to_excel(tmp_path / "dates.xlsx")
    with pytest.raises(ValueError, match="spreadsheet seems to have turned"):
        gs.tl.glmeiv(high, tmp_path / "dates.xlsx")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "It is empty"),
        (b"gene,target\n", "no rows"),
        (b"g1,t1\ng2,t2\n", "needs a header row"),
        (CLEAN.encode("cp1252"), "Line 2 .* not UTF-8"),
        (CLEAN.encode("utf-16-be"), "Save it as CSV UTF-8"),
        (b"gene,target\ng1,t1,extra\n", "Row 2 .* 3 fields"),
        (b"gene,target\ng1,\n", "lack a gene or a target"),
        (b"gene,target,Gene\ng1,t1,g2\n", "more than one column"),
        (b'gene,target,note\ng1,t1,"open\ng2,t2,x\n', "Check its quotes"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:20], "damaged gzip"),
        (b"\xd0\xcf\x11\xe0 old", "old or encrypted Excel"),
    ],
)
def test_unreadable_tables(tmp_path, content, message):
    (tmp_path / "pairs.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_pairs(tmp_path / "pairs.csv")


def test_oversized_tables_are_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(_tables, "MAX_BYTES", 1000)
    (tmp_path / "pairs.csv.gz").write_bytes(gzip.compress(CLEAN.encode() * 1000))
    with pytest.raises(ValueError, match="holds more than"):
        read_pairs(tmp_path / "pairs.csv.gz")


NAMES = st.text('aZ9é/+|,;" =@-', min_size=1, max_size=6).filter(lambda name: name == name.strip())


@given(
    st.lists(st.tuples(NAMES, NAMES), min_size=1, max_size=5, unique=True),
    st.sampled_from([".csv", ".tsv.gz", ".parquet"]),
)
def test_exported_names_read_back_exactly(tmp_path_factory, pairs, ending):
    path = tmp_path_factory.mktemp("tables") / f"pairs{ending}"
    gs.io.write_table(pd.DataFrame(pairs, columns=["gene", "target"]), path)
    assert list(read_pairs(path).itertuples(index=False, name=None)) == pairs


def test_guide_tables(high, tmp_path):
    (tmp_path / "guides.csv").write_text("sgRNA;Target Gene\ntarget_0_g1;A\nnot_sequenced;B\n")
    with pytest.warns(UserWarning, match="no target for 'target_0_g2'"):
        gs.pp.set_targets(high, tmp_path / "guides.csv")
    assert high["grna"].var["target"].dropna().to_dict() == {"target_0_g1": "A"}
    with pytest.raises(ValueError, match="into a date"):
        gs.pp.set_targets(high, {"target_0_g1": "8-Mar"})
    with pytest.raises(ValueError, match="None of the table's guides"):
        gs.pp.set_targets(high, {"sg_0_1": "A"})
