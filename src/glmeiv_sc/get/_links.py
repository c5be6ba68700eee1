"""The table of links between elements and genes."""

import pandas as pd
from mudata import MuData

from .._public import public
from .._questions._links import links_to_export


@public
def links(mdata: MuData, key: str = "glmeiv", *, fdr: float = 0.05, group: str | float | None = None) -> pd.DataFrame:
    """The pairs of an element and a gene, with their positions, effects and power, in ENCODE's layout.

    It needs `pp.set_positions`. Control pairs and pairs without positions are left out, and counted in a message. Of a
    fit of `"all"` pairs, those within 1 Mb are taken.

    Parameters
    ----------
    {fit}
    {links}

    Returns
    -------
    A row per pair, in the order of the genome, with the columns that the manual's page on enhancers lists.

    Examples
    --------
    >>> fitted["rna"].var[["chr", "start"]] = "chr1", 80_000
    >>> fitted["grna"].var[["chr", "start"]] = "chr1", 20_000
    >>> valid = gs.get.links(fitted).query("ValidConnection == 'TRUE'")
    """
    return links_to_export(mdata, key, fdr, group).table
