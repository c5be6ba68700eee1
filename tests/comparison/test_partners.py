"""Guides that come together, on one vector or often."""

import numpy as np
import pytest
from helpers import fit_effects, of_vectors
from screens.ordinary import NT, build

import glmeiv_sc as gs


@pytest.mark.parametrize("controls", [True, False])
def test_a_target_does_not_get_its_partners_effect(controls):
    rng, names = np.random.default_rng(0), [*"ABCD", *([NT] * 2 if controls else "EF")]
    vectors = [(0, 4), (1, 5), (0, 1), (2, 4), (3, 5), (4, 5)] if controls else [(0,), (1,), (0, 1), (2,), (3,), (4,)]
    carried = of_vectors(rng, vectors, 6, 9000, [0.08, 0.08, 0.25, 0.2, 0.2, 0.19])
    mdata = build(rng, carried, names, {(0, "A"): 0.8, (1, "B"): 0.3})
    table = fit_effects(mdata, [("G0", "B"), ("G1", "A"), ("G1", "B")])
    assert (abs(table["estimate"] - np.log([1, 1, 0.3])) < 3 * table["std_error"]).all()
    assert table["std_error"].max() < 0.04
    assert gs.get.targets(mdata)["often_with"].tolist() == ["A", "B"]


def test_doubles_without_a_filler_in_a_small_library():
    rng = np.random.default_rng(1)
    carried = of_vectors(rng, [(0,), (1,), (0, 1), (2,), (3,)], 4, 4000)
    mdata = build(
        rng,
        carried,
        ["A", "B", NT, NT],
        {},
        means=np.where(carried[:, :2].all(1)[:, None] & (np.arange(120) == 5), 1, 5),
    )
    assert fit_effects(mdata, [("G5", "A")])["fold_change"][0] == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("pairs", ["all", [("G0", name) for name in "ABCD"]])
def test_what_cannot_be_separated_has_a_status(pairs, tmp_path):
    rng = np.random.default_rng(0)
    carried = of_vectors(rng, [(0, 1), (2, 3), (3, 4), (4, 5), (4, 5)], 6, 4000)
    mdata = build(rng, carried, [*"ABCD", NT, NT], {(0, "A"): 0.3}, n_genes=40)
    table = fit_effects(mdata, pairs).query("gene == 'G0'")
    assert table["status"].tolist() == ["shared_vector", "shared_vector", "never_alone", "ok"]
    np.testing.assert_allclose(table["fold_change"], [0.3, 0.3, np.nan, 1], rtol=0.1)
    assert gs.get.targets(mdata)["status"].tolist() == table["status"].tolist()
    gs.report.write(mdata, tmp_path / "report.html")
    assert "never_alone" in (tmp_path / "report.html").read_text("utf-8")


def test_a_recombined_library_keeps_its_cells():
    rng = np.random.default_rng(0)
    first = rng.integers(24, size=7000)
    second = np.where(rng.random(7000) < 0.5, rng.integers(24, size=7000), first)
    carried = np.eye(48, dtype=bool)[2 * first] | np.eye(48, dtype=bool)[2 * second + 1]
    mdata = build(rng, carried, [f"T{k // 2}" for k in range(40)] + [NT] * 8, n_genes=60)
    table = fit_effects(mdata, [(f"G{k // 2}", f"g{k}") for k in range(20)])
    assert table["n_perturbed"].sum() > 0.55 * carried[:, :20].sum()
    assert table["fold_change"].median() == pytest.approx(0.3, rel=0.05)
    assert gs.get.targets(mdata)["often_with"][0] == "g1"
