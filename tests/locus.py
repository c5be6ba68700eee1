"""A made-up locus with elements of every kind, around a gene on the minus strand."""

import warnings

import numpy as np
from screens.ordinary import NT, build

import glmeiv_sc as gs

#: Each element's start, the share of cells that carry it, and its fold change on G0. An element has 500 bases.
ELEMENTS = {
    "far_left": (4_720_000, 0.25, 1.0),
    "rare_left": (4_790_000, 0.006, 1.0),
    "repressor": (4_850_000, 0.25, 1.4),
    "absent": (4_905_000, 0.0, 1.0),
    "on_exon": (4_969_800, 0.25, 0.75),
    "in_intron": (4_985_000, 0.25, 1.0),
    "on_promoter": (5_000_200, 0.25, 0.3),
    "strong": (5_040_000, 0.25, 0.5),
    "weak": (5_095_000, 0.25, 0.8),
    "rare_right": (5_150_000, 0.006, 0.9),
    "on_unmeasured": (5_200_100, 0.25, 1.0),
    "far_right": (5_270_000, 0.25, 1.0),
}
#: Chromosome, first and last base counted from 1, and strand. The screen does not measure LINC.
GENES = {
    "G0": ("8", 4_940_001, 5_000_000, "-"),
    "G1": ("8", 5_400_001, 5_430_000, "+"),
    "G2": ("9", 5_000_001, 5_030_000, "+"),
    "LINC": ("8", 5_200_001, 5_204_000, "+"),
}
EXONS_OF_G0 = [(4_940_001, 4_943_000), (4_955_001, 4_955_300), (4_970_001, 4_970_200), (4_999_001, 5_000_000)]


def placed_screen(folder, n_cells=3000):
    rng = np.random.default_rng(0)
    shares = [*(share for _, share, _ in ELEMENTS.values()), *[0.25] * 5]
    folds = {(0, name): fold for name, (_, _, fold) in ELEMENTS.items()}
    carried = rng.random((n_cells, len(shares))) < shares
    mdata = build(rng, carried, [*ELEMENTS, "unplaced", *[NT] * 4], folds, ambient=0.01, n_genes=60)
    mdata["rna"].var["gene_ids"] = [f"ENSG{j:011d}.2" for j in range(60)]
    mdata.obs["half"] = np.where(np.arange(n_cells) % 2, "a", "b")

    features = [(name, "gene", first, last) for name, (_, first, last, _) in GENES.items()]
    features += [("G0", "exon", first, last) for first, last in EXONS_OF_G0]
    rows = []
    for name, kind, first, last in features:
        chrom, _, _, strand = GENES[name]
        tags = f'gene_id "ENSG{99 if name == "LINC" else int(name[1]):011d}"; gene_name "{name}";'
        rows.append(f"{chrom}\t.\t{kind}\t{first}\t{last}\t.\t{strand}\t.\t{tags}\n")
    (folder / "genes.gtf").write_text("".join(rows))
    lines = [f"chr8\t{start}\t{start + 500}\t{name}\n" for name, (start, _, _) in ELEMENTS.items()]
    (folder / "elements.bed").write_text("".join(lines))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* have a position")
        gs.pp.set_positions(mdata, genes=folder / "genes.gtf", targets=folder / "elements.bed")
    return mdata
