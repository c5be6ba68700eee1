"""Which targets move their cells alike."""

import numpy as np
import pytest
from helpers import drawn
from screens.ordinary import ONE_GUIDE_EACH, build

import glmeiv_sc as gs


@pytest.mark.parametrize("control", ["non-targeting", "complement"])
def test_shared_cells_make_no_targets_alike(control):
    rng = np.random.default_rng(0)
    carried = rng.choice(24, 9000, p=[0.049] * 20 + [0.005] * 4)[:, None] == np.arange(24)
    folds = {(gene, target): 0.7 for gene in range(20) for target in ("T0", "T1")}
    gs.tl.glmeiv(mdata := build(rng, carried, ONE_GUIDE_EACH, folds, n_genes=200), "all", control=control)
    gs.tl.target_similarity(mdata)
    ours, plain = gs.get.target_similarity(mdata), gs.get.profiles(mdata).T.corr()
    rest = [
        own.drop(index=["T0", "T1"], columns=["T0", "T1"]).to_numpy()[np.triu_indices(18, 1)] for own in (ours, plain)
    ]
    assert ours.loc["T0", "T1"] > 0.8
    assert rest[1].mean() > 0.6 or control == "complement"
    assert abs(rest[0].mean()) < (0.1 if control == "complement" else 0.03)
    assert (ours == ours.T).all(axis=None)


def test_the_heatmap_follows_the_similarity_and_the_shrunken_effects(screen, caplog):
    plain = gs.pl.heatmap(screen, n_genes=30).images[0].get_array()
    gs.tl.shrink(screen)
    gs.tl.target_similarity(screen)
    ax = gs.pl.heatmap(screen, n_genes=30)
    names, genes = ([label.get_text() for label in own] for own in (ax.get_yticklabels(), ax.get_xticklabels()))
    matrix = gs.get.effect_matrix(screen)[names, genes]
    assert abs(names.index("T0") - names.index("T1")) == 1
    np.testing.assert_allclose(ax.images[0].get_array(), matrix.layers["shrunk_estimate"] / np.log(2), rtol=1e-5)
    assert {*map(tuple, ax.collections[0].get_offsets()[:, ::-1])} == {
        *map(tuple, np.argwhere(matrix.layers["adj_p_value"] <= 0.05))
    }
    assert len(ax.child_axes[0].collections[0].get_paths()) == 19
    gs.tl.glmeiv(screen, "all", covariates=["lane"], min_cells=200)
    assert len(drawn(gs.pl.heatmap(screen, n_genes=30))) > plain.size / 2
    assert "Run `gs.tl.target_similarity` again" in caplog.text
    drawn(ax)
