"""A group that has no controls does not stop the others."""

import numpy as np

import glmeiv_sc as gs


def test_a_first_group_without_controls_gets_a_status(low):
    own = low["grna"].layers["truth"][:, 0].toarray()[:, 0] > 0
    low.obs["cluster"] = np.where(own & (np.arange(low.n_obs) % 2 == 0), "0", "1")
    gs.tl.glmeiv(low, [("gene_0", "target_0")], groupby="cluster")
    assert gs.get.effects(low)["status"].tolist() == ["no_controls", "ok"]
