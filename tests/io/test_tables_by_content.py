"""The screen's own names say which column of a table is which, and how its names were rewritten."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from mudata import MuData

import glmeiv_sc as gs
from glmeiv_sc._screen._gene_sets import read_gene_sets
from glmeiv_sc._screen._library import Library
from glmeiv_sc._screen._modalities import Modalities
from glmeiv_sc._screen._pairs import Pairs
from glmeiv_sc._screen._vocabulary import Vocabulary

GENES = ["STAT1", "IRF1", "HLA-A", "CD274", "SET", "JAK2"]
LIBRARY = {"sg_1": "STAT1", "sg_2": "STAT1", "sg_3": "IRF1", "sg_4": "IRF1"}


@pytest.fixture
def tiny():
    def modality(names, **columns):
        return AnnData(np.ones((2, len(names)), np.float32), var=pd.DataFrame(columns, index=names))

    genes = modality(GENES, gene_ids=[f"ENSG{k}" for k in range(6)])
    return MuData({"rna": genes, "grna": modality(list(LIBRARY), target=list(LIBRARY.values()))})


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("given", "own", "renamed"),
    [
        (["A_sg_1", "a|b"], ["A-sg-1", "a-b"], {"A_sg_1": "A-sg-1", "a|b": "a-b"}),
        (["HLA.A", "X7SK"], ["HLA-A", "7SK"], {"HLA.A": "HLA-A", "X7SK": "7SK"}),
        (["HLA-A_1"], ["HLA.A.1"], {"HLA-A_1": "HLA.A.1"}),
        (["Stat1"], ["STAT1"], {"Stat1": "STAT1"}),
        (["BCL11A+58"], ["BCL11A-58"], {}),
        (["BCL11A.58"], ["BCL11A-58", "BCL11A+58"], {}),
        (["a_1", "a-1"], ["a-1"], {}),
        (["a_b-c", "a-b_c"], ["a-b-c"], {}),
        (["Dl"], ["dl", "h", "H"], {}),
    ],
)
def test_only_one_to_one_renamings_match(given, own, renamed):
    assert Vocabulary.of({name: number for number, name in enumerate(own)}).renamings(given) == renamed


def _pairs(mdata, table):
    modalities = Modalities.find(mdata)
    pairs = Pairs.resolve(table, modalities, Library.read(modalities, None, None), "raise")
    return [(GENES[gene], pairs.target_names[target]) for gene, target in zip(pairs.genes, pairs.targets, strict=True)]


@pytest.mark.parametrize(
    "text",
    [
        "KO,readout\nSTAT1,HLA-A\nIRF1,CD274\n",
        "My pairs\n\nreadout;KO;note\nHLA-A;STAT1;\nCD274;IRF1;x\n",
        "STAT1\tHLA-A\nIRF1\tCD274\n",
        '"gene" "target"\n"1" "HLA-A" "STAT1"\n"2" "CD274" "IRF1"\n',
        "KO\treadout\n1\tSTAT1\tHLA-A\n2\tIRF1\tCD274\n",
        '"","KO","id","symbol"\n1,STAT1,ENSG2,HLA-A\n2,IRF1,ENSG3,CD274\n',
        "gene,response\nSTAT1,HLA-A\nIRF1,CD274\n",
        "gene,target,hgnc\n3105,STAT1,HLA-A\n29126,IRF1,CD274\n",
        "nearest,gene,target\nJAK2,HLA.A,Stat1\nSET,CD274,IRF1\n",
    ],
)
def test_pairs(tiny, saved, text):
    assert _pairs(tiny, saved(text)) == [("HLA-A", "STAT1"), ("CD274", "IRF1")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\nSTAT1,IRF1\nIRF1,STAT1\n", "several columns"),
        ("a,b,KO\nSET,JAK2,STAT1\nCD274,HLA-A,IRF1\n", "several columns"),
        ("gene,target\nSTAT1,JAK2\n", "Unknown targets: 'JAK2'"),
        ("gene,target,nearest\nGONE,STAT1,SET\nLOST,STAT1,SET\n", "Unknown genes: 'GONE'"),
        ("GONE,STAT1\nSET,IRF1\nJAK2,IRF1\n", "Unknown genes: 'GONE'"),
    ],
)
def test_pairs_that_leave_doubt(tiny, saved, text, message):
    with pytest.raises(ValueError, match=message):
        _pairs(tiny, saved(text))


def _library(header, row, separator=","):
    rows = [row.format(guide=guide, gene=gene, k=k) for k, (guide, gene) in enumerate(LIBRARY.items())]
    return "\n".join([header, *rows]).replace(",", separator)


@pytest.mark.parametrize(
    "text",
    [
        _library("sgRNA_Name,Gene,Exon", "{guide},{gene},3"),
        _library("sgRNA,Gene,oligo", "ACGTACGTACGTACGT,{gene},{guide}"),
        _library("Library 2\noligo,HGNC,pool\nabsent,MYC,a", "{guide},{gene},a", ";"),
        _library("", "{guide},ACGTACGTACGTACGT,{gene}", "\t"),
        _library("gene,exon", "{guide},{gene},{k}", "\t"),
        _library("gene", "{guide},{gene}", " "),
        _library(",oligo,perturbs", "{k},{guide},{gene}"),
        _library("guide,target", "{guide},{gene}").replace("sg_", "sg-"),
    ],
)
def test_libraries(tiny, saved, text):
    tiny["grna"].var["target"] = "unset"
    gs.pp.set_targets(tiny, saved(text))
    assert tiny["grna"].var["target"].to_dict() == LIBRARY


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (_library("oligo,spacer", "{guide},ACGTACGTACGTACGT"), "needs a grna column"),
        (_library("oligo,enhancer,nearest", "{guide},near_{gene},JAK2"), "several columns"),
        ("left,right,gene\nsg_1,sg_2,STAT1\nsg_3,sg_4,IRF1\n", "several columns"),
    ],
)
def test_libraries_that_leave_doubt(tiny, saved, text, message):
    with pytest.raises(ValueError, match=message):
        gs.pp.set_targets(tiny, saved(text))


def _sets(mdata, given):
    sets = read_gene_sets(given, Modalities.find(mdata))
    weights = pd.DataFrame(sets.weights.toarray(), GENES, sets.names)
    return {name: column[column != 0].to_dict() for name, column in weights.items()}, list(sets.n_genes)


GMT = "A\tna\tSTAT1\tHLA-A\tGONE\nB\tna\tSET\tJAK2\n"
LONG = "A,STAT1\nA,HLA-A\nA,GONE\nB,SET\nB,JAK2\n"
WIDE = "A,B\nSTAT1,SET\nHLA-A,JAK2\nGONE,\n"
SETS = {
    "plain.gmt": GMT,
    "packed.gmt.gz": gzip.compress(GMT.encode()),
    "unicode.gmt": GMT.encode("utf-16"),
    "quoted.gmt": '"' + GMT.replace("\t", '"\t"').replace("\n", '"\n"')[:-1],
    "stray quotes.gmt": GMT.replace("na", '"about'),
    "spaces.gmt": GMT.replace("\t", " "),
    "no descriptions.gmt": GMT.replace("na\t", ""),
    "twice over.gmt": GMT + GMT,
    "lower case.gmt": GMT.replace("STAT1", "Stat1"),
    "enrichr.txt": "A\t\tSTAT1,1.0\tHLA-A,1.0\tGONE,1.0\t\nB\t\tSET,1.0\tJAK2,1.0\t\n",
    "lines.csv": GMT.replace("\t", ","),
    "long.csv": "signature,member\n" + LONG,
    "no header.csv": LONG,
    "databases.csv": "pathway,gene,source\n" + LONG.replace("\n", ",KEGG\n"),
    "merged.csv": "Set,Gene\nA,STAT1\n,HLA-A\n,GONE\nB,SET\n,JAK2\n",
    "lists.csv": 'Term,Genes\nA,"STAT1, HLA-A, GONE"\nB,SET/JAK2\n',
    "wide.csv": WIDE,
    "wide from R.csv": '"","A","B"\n1,STAT1,SET\n2,HLA-A,JAK2\n3,GONE,NA\n',
    "membership.tsv": "A\tB\nSTAT1\t1\t0\nHLA-A\t1\t0\nGONE\t1\t0\nSET\t0\t1\nJAK2\t0\t1\n",
}
EXPECTED = {"A": {"STAT1": 1, "HLA-A": 1}, "B": {"SET": 1, "JAK2": 1}}, [3, 2]


@pytest.mark.parametrize("name", SETS)
def test_gene_sets(tiny, saved, name):
    assert _sets(tiny, saved(SETS[name], name)) == EXPECTED


def test_gene_sets_in_a_frame_and_a_workbook(tiny, tmp_path):
    frame = pd.read_csv(io.StringIO(WIDE))
    frame.to_excel(tmp_path / "sets.xlsx", index=False, startrow=2, startcol=1)
    assert _sets(tiny, frame) == _sets(tiny, tmp_path / "sets.xlsx") == EXPECTED


def test_names_and_descriptions_in_a_gmt(tiny, saved):
    path = saved("IRF1\tIRF1\tSET,-2\nIRF1\tReactome\tJAK2\n", "a.gmt")
    assert _sets(tiny, path) == ({"IRF1": {"SET": -2}, "IRF1 (2)": {"JAK2": 1}}, [1, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("set,gene\nA,STAT1\nA,SET\n,JAK2\n", "genes without a set"),
        ("STAT1,IRF1\nSET,JAK2\nCD274,HLA-A\n", "several columns"),
        ("kind,family,gene\nA,x,STAT1\nB,x,SET\n", "several columns"),
    ],
)
def test_gene_sets_that_leave_doubt(tiny, saved, text, message):
    with pytest.raises(ValueError, match=message):
        _sets(tiny, saved(text))


@pytest.mark.parametrize(
    ("of_genes", "of_guides"),
    [("2", "NC_000002.12"), ("chrX", "NC_000023.11"), ("NC_000086.8", "X"), ("chrM", "MT"), ("chr2", "CM000664.2")],
)
def test_spellings_of_a_chromosome(tiny, of_genes, of_guides):
    tiny["rna"].var[["chr", "start"]] = [[of_genes, 100]] + [["chr7", 100]] * 5
    tiny["grna"].var[["chr", "start"]] = [[of_guides, 200]] * 4
    assert set(gs.pp.cis_pairs(tiny)["gene"]) == {"STAT1"}
    assert set(gs.pp.negative_control_pairs(tiny, source="other_chromosomes")["gene"]) == set(GENES[1:])
    tiny["rna"].var["chr"] = [of_genes, "N/A", "#REF!", "7", "7", "7"]
    assert set(gs.pp.negative_control_pairs(tiny, source="other_chromosomes")["gene"]) == set(GENES[3:])
    tiny["grna"].var["chr"] = "NC_007112.7"
    with pytest.raises(ValueError, match=r"NC_007112\.7.* The genes are on"):
        gs.pp.cis_pairs(tiny)
