import gzip

import numpy as np
import pandas as pd
import pytest
from screens.ordinary import build

import glmeiv_sc as gs
from glmeiv_sc._screen import _annotation
from glmeiv_sc._screen._library import Library
from glmeiv_sc._screen._modalities import Modalities
from glmeiv_sc._screen._positions import gene_exons, gene_positions, promoters, target_positions

IDS = [f"ENSG0000000000{k}" for k in range(4)]
# Id, symbol, chromosome, strand and exons, counted from 1. G2 has a copy on Y, and the last gene is not measured.
GENES = [
    (f"{IDS[0]}.7", "OLD0", "1", "+", [(1001, 1100), (1051, 1200), (1901, 2000)]),
    (f"{IDS[1]}.1", "G1", "1", "-", [(5001, 6000)]),
    (f"{IDS[2]}.2_PAR_Y", "G2", "Y", "+", [(71, 80)]),
    (f"{IDS[2]}.2", "G2", "X", "+", [(101, 200)]),
    ("ENSG00000000099.1", "G3", "MT", "-", [(11, 20)]),
    ("ENSG00000000098.1", "OTHER", "1", "+", [(9001, 9100)]),
]
PLACES = [
    ["chr1", 1000, 2000, "+", 1000],
    ["chr1", 5000, 6000, "-", 5999],
    ["chrX", 100, 200, "+", 100],
    ["chrM", 10, 20, "-", 19],
]
ELEMENTS = [["chr1", 3000, 3500], ["chrX", 400, 500]]


@pytest.fixture
def screen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    mdata = build(rng, rng.random((400, 5)) < 0.3, ["E0", "E0", "E0", "E1", "non-targeting"], {}, n_genes=4)
    mdata["rna"].var["gene_ids"] = IDS
    return mdata


def _written(text, name="file"):
    with (gzip.open if name.endswith(".gz") else open)(name, "wt") as file:
        file.write(text)
    return name


def _annotation_text(style="gtf"):
    lines = ["##description: made up"]
    for gene_id, symbol, chrom, strand, exons in GENES:
        rows = [] if style == "exons" else [("gene", exons[0][0], exons[-1][1]), ("mRNA", exons[0][0], exons[-1][1])]
        for feature, start, end in rows + [("exon", *exon) for exon in exons]:
            attributes = f'gene_id "{gene_id}"; note "#1"; gene_name "{symbol}";'
            if style == "gff":
                attributes = {
                    "gene": f"ID=gene:{gene_id};Name={symbol}",
                    "mRNA": f"ID=transcript:T{gene_id};Parent=gene:{gene_id}",
                    "exon": f"Parent=transcript:T{gene_id}",
                }[feature]
            lines.append(f"{chrom}\tmade_up\t{feature}\t{start}\t{end}\t.\t{strand}\t.\t{attributes}")
    return "\n".join(lines)


def _genes(mdata):
    return gene_positions(Modalities.find(mdata)).to_numpy().tolist()


def _targets(mdata, names=("E0", "E1")):
    modalities = Modalities.find(mdata)
    return target_positions(modalities, Library.read(modalities), names).to_numpy().tolist()


@pytest.mark.parametrize(("style", "name"), [("gtf", "a.gtf.gz"), ("exons", "a.txt"), ("gff", "a.gff3")])
def test_genes_from_an_annotation(screen, style, name, monkeypatch):
    monkeypatch.setattr(_annotation, "_LINES_AT_ONCE", 3)
    screen["rna"].var[["gene_chr", "tss"]] = ["chr9", 5]
    gs.pp.set_positions(screen, genes=_written(_annotation_text(style), name))
    assert _genes(screen) == PLACES
    exons = gene_exons(Modalities.find(screen))
    assert exons[exons["gene"] == "G0"].to_numpy().tolist() == [["G0", 1000, 1200], ["G0", 1900, 2000]]
    assert sorted(promoters(Modalities.find(screen))["tss"]) == [19, 70, 100, 1000, 5999, 9000]


def test_genes_without_one_position_are_named(screen):
    del screen["rna"].var["gene_ids"]
    with pytest.warns(UserWarning, match=r"2 of 4 genes .* lacks 1: 'G0'\. 1 have several.*'G1'"):
        gs.pp.set_positions(screen, genes=_written(_annotation_text().replace("OTHER", "G1")))
    assert _genes(screen)[2:] == PLACES[2:]
    assert screen["rna"].var["locus_tss"].isna().tolist() == [True, True, False, False]


def test_genes_from_tables(screen):
    table = pd.DataFrame(PLACES, index=[f"{name}.3" for name in IDS], columns=["Chr", "Start", "End", "Strand", "_"])
    assert _genes(gs.pp.set_positions(screen, genes=table, copy=True)) == PLACES
    assert "locus_tss" not in screen["rna"].var

    headers = ["Chromosome/scaffold name", "Gene start (bp)", "Gene end (bp)", "Strand", "_"]
    biomart = table.assign(Start=table["Start"] + 1, Strand=[1, -1, 1, -1]).set_axis(headers, axis=1)
    biomart.to_csv("mart.txt", sep="\t", index_label="Gene stable ID")
    assert _genes(gs.pp.set_positions(screen, genes="mart.txt", copy=True)) == PLACES

    with pytest.warns(UserWarning, match="lacks 2: 'G1', 'G3'"):
        gs.pp.set_positions(screen, genes=table.assign(End=np.nan))
    with pytest.warns(UserWarning, match="4 genes have no strand"):
        gs.pp.set_positions(screen, genes=table.drop(columns="Strand"))


@pytest.mark.parametrize(
    "text",
    [
        "browser position chr1\ntrack name=a\n# note\nchr1\t3000\t3500\tE0\nchrX\t400\t500\tE1\n",
        "1 3000 3500 E0 0 - 3000 3500 0 1 500, 0,\r\nX 400 500 E1 0 + 400 500 0 1 100, 0,\r\n",
        "chr1\t3000\t3020\t{0}\nchr1\t3010\t3030\t{1}\nchr1\t3480\t3500\t{2}\nchrX\t400\t500\t{3}\n",
        "element;chrom;chromStart;chromEnd\nE0;1;3.000;3.500\nE1;X;400;500\n",
    ],
)
def test_targets_from_a_file(screen, text):
    path = _written(text.format(*screen["grna"].var_names))
    gs.pp.set_positions(screen, genes=_written(_annotation_text(), "a.gtf"), targets=path)
    assert _targets(screen) == ELEMENTS
    pairs = gs.pp.cis_pairs(screen)[["gene", "target", "distance"]]
    assert pairs.to_numpy().tolist() == [["G0", "E0", -2250], ["G1", "E0", 2749], ["G2", "E1", -350]]


def test_a_bed_file_without_names(screen):
    screen["grna"].var["target"] = ["E0"] * 3 + ["chrX:401-500", "non-targeting"]
    screen["grna"].var[["chr", "start"]] = [["1", 3100]] * 3 + [[None, None]] * 2
    gs.pp.set_positions(screen, targets=_written("chr1\t3000\t3500\nchrX\t0\t9000\nchrX\t400\t500\n"))
    assert _targets(screen, ["E0", "chrX:401-500"]) == ELEMENTS


def test_a_target_without_a_position_is_named(screen):
    with pytest.warns(UserWarning, match="1 of 2 targets .* lacks 1: 'E1'.* 'E7'"):
        gs.pp.set_positions(screen, targets=_written("chr1\t3000\t3500\tE0\nchrX\t400\t500\tE7\n"))
    assert _targets(screen, [screen["grna"].var_names[1]]) == ELEMENTS[:1]


def test_a_cut_off_annotation_changes_nothing(screen, tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(_annotation_text().encode())[:-20])
    with pytest.raises(ValueError, match="damaged"):
        gs.pp.set_positions(screen, genes="a.gz", targets=_written("1\t1\t2\tE0\n1\t1\t2\tE1\n"))
    assert "locus_chrom" not in screen["grna"].var


@pytest.mark.parametrize("name", ["screen.h5mu", "screen.zarr"])
def test_positions_survive_saving_and_subsetting(screen, name):
    bed = _written("chr1\t3000\t3500\tE0\nchrX\t400\t500\tE1\n", "a.bed")
    gs.pp.set_positions(screen, genes=_written(_annotation_text()), targets=bed)
    gs.io.write(screen, name)
    part = gs.io.read(name)[:, ["G1", "G3", *screen["grna"].var_names[2:]]].copy()
    part["rna"].var_names = ["first", "second"]
    assert _genes(part) == PLACES[1::2]
    assert _targets(part) == ELEMENTS
    assert gene_exons(Modalities.find(part)).to_numpy().tolist() == [["first", 5000, 6000], ["second", 10, 20]]
    assert len(promoters(Modalities.find(part))) == 6
