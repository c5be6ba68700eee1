"""A target's cells along its signature, beside the distribution of the control cells."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._types import Floats

_N_BINS = 40
#: The bins span these quantiles of the target's cells, so that a few outliers do not squeeze the rest.
_SPANNED_QUANTILES = [0.002, 0.998]
#: The controls are scaled to at least this share of the target's cells, so that their shape can always be seen.
_LEAST_CONTROL_SHARE = 0.1


@dataclass(frozen=True)
class SignatureHistogram:
    edges: Floats
    #: The scores of the target's cells. Those beyond the bins are moved to the outer edges.
    non_responders: Floats
    responders: Floats
    #: The cells in each bin, if there were as many controls as there are non-responders.
    scaled_controls: Floats


def signature_histogram(cells: pd.DataFrame, control_quantiles: Floats) -> SignatureHistogram:
    """A cell is a responder if its `posterior` is above 1/2.

    The controls are stored as evenly spaced quantiles of their `score`, so their distribution function is interpolated.
    """
    spanned = np.r_[control_quantiles, cells["score"].quantile(_SPANNED_QUANTILES)]
    edges = np.histogram_bin_edges(spanned, _N_BINS)
    scores = np.clip(cells["score"].to_numpy(), edges[0], edges[-1])
    responded = (cells["posterior"] > 0.5).to_numpy()

    controls_below = np.interp(edges, control_quantiles, np.linspace(0, 1, len(control_quantiles)))
    n_scaled = max(np.count_nonzero(~responded), _LEAST_CONTROL_SHARE * len(cells))
    return SignatureHistogram(
        edges=edges,
        non_responders=scores[~responded],
        responders=scores[responded],
        scaled_controls=np.diff(controls_below) * n_scaled,
    )
