"""Every stored result and shard of every schema comes out of `migrate` in today's form."""

import copy
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest

import glmeiv_sc as gs
from glmeiv_sc._results._entries import SCHEMA_VERSION
from glmeiv_sc._results._holder import FITS
from glmeiv_sc._results._migrate import migrate

DATA = Path(__file__).parents[1] / "data"
FILES = sorted(path.relative_to(DATA).as_posix() for path in DATA.glob("schema_*/*.h5*"))
#: The options that every fit records, whatever the user gave.
SETTLED = {"method", "estimator", "controls", "size_factor", "min_cells", "balance", "alpha", "family"}

every_file = pytest.mark.parametrize("name", FILES)


@cache
def entries_in(name):
    """A file's entries by their keys, as they were stored."""
    with h5py.File(DATA / name) as file:
        if "shard" in file:
            return {"shard": ad.io.read_elem(file["shard"])}
        values = ad.io.read_elem(file["uns"]) | ad.io.read_elem(file["mod/grna/uns"])
    return {key: value for key, value in values.items() if isinstance(value, Mapping) and "schema_version" in value}


def assert_same(one, other):
    if isinstance(one, Mapping):
        assert one.keys() == other.keys()
        for key in one:
            assert_same(one[key], other[key])
    elif isinstance(one, pd.DataFrame):
        pd.testing.assert_frame_equal(one, other, check_exact=True)
    else:
        np.testing.assert_array_equal(one, other)


@pytest.fixture(scope="module")
def today():
    """An assignment and a fit of each form, as this release stores them."""
    mdata = gs.datasets.simulate_screen(n_cells=600, n_genes=6, n_targets=2)
    gs.pp.assign_grnas(mdata)
    gs.tl.glmeiv(mdata, [("gene_0", "target_0")], calibrate=False, key_added="listed")
    gs.tl.glmeiv(mdata, "all", calibrate=False, key_added="all")
    return {"assignment": mdata["grna"].uns["assign_grnas"], "listed": mdata.uns["listed"], "all": mdata.uns["all"]}


def test_every_schema_has_fixtures():
    versions = {int(entry["schema_version"]) for name in FILES for entry in entries_in(name).values()}
    assert versions == set(range(1, SCHEMA_VERSION + 1))


@every_file
def test_the_stored_entry_is_left_unchanged(name):
    for entry in entries_in(name).values():
        before = copy.deepcopy(entry)
        migrate(entry)
        assert_same(entry, before)


@every_file
def test_a_second_migration_changes_nothing(name):
    for entry in entries_in(name).values():
        once = migrate(entry)
        assert_same(migrate(once), once)


@every_file
def test_all_that_was_stored_is_kept(name):
    for entry in entries_in(name).values():
        current = migrate(entry)
        for key, stored in entry.items():
            if isinstance(stored, pd.DataFrame):
                assert_same(current[key][stored.columns], stored)
            elif key == "params":
                assert_same({option: current[key][option] for option in stored}, stored)
            else:
                assert_same(current[key], stored)


@every_file
def test_the_result_has_todays_keys(name, today):
    for entry in map(migrate, entries_in(name).values()):
        assert {"schema_version", "tool", "params", "made_from"} <= entry.keys()
        if entry["tool"] == "pp.assign_grnas":
            assert entry.keys() == today["assignment"].keys()
        if entry["tool"] not in FITS:
            continue
        model = today["all" if "matrices" in entry else "listed"]
        pairs = "matrices" if "matrices" in entry else "results"
        # A fit whose control guides were not checked has no verdict.
        assert model.keys() - {"control_check", "row_digests"} <= entry.keys()
        # Nor can digests of the posteriors, or families and weights, be made up afterwards.
        assert set(model[pairs]) - {"adj_family", "adj_weight", "is_own_gene"} <= set(entry[pairs])
        assert set(model["targets"]) <= set(entry["targets"])
        assert entry["params"].keys() >= SETTLED
        assert ("grna_model" in entry["params"]) == (entry["tool"] == "tl.glmeiv")


def test_todays_entries_are_in_todays_form(today):
    for entry in today.values():
        assert_same(migrate(entry), entry)


@pytest.mark.parametrize("schema", [1, 2, 3])
def test_entries_that_name_no_tool_get_the_one_that_made_them(schema):
    for key, entry in entries_in(f"schema_{schema}/screen.h5mu").items():
        function = "glmeiv" if key == "all" else key
        module = "pp" if function in gs.pp.__all__ else "tl"
        assert migrate(entry)["tool"] == f"{module}.{function}"


@pytest.mark.parametrize(("schema", "estimator"), [(1, 1), (2, 1), (3, 1), (4, 2), (5, 2), (6, 3)])
def test_each_fit_names_its_estimator(schema, estimator):
    assert migrate(entries_in(f"schema_{schema}/screen.h5mu")["glmeiv"])["params"]["estimator"] == estimator


def test_a_fit_of_the_first_release_gets_the_papers_options_and_the_later_columns():
    entry = migrate(entries_in("schema_1/screen.h5mu")["glmeiv"])
    expected = {"grna_model": "paper", "size_factor": "total", "min_cells": 0, "balance": False}
    assert {name: entry["params"][name] for name in expected} == expected
    results = entry["results"]
    np.testing.assert_allclose(results["log2_fold_change"], results["estimate"] / np.log(2))
    np.testing.assert_allclose(results["n_controls"], results["n_cells"] - results["n_perturbed"], atol=0.5)


def test_reading_an_old_result_leaves_the_object_as_it_was():
    mdata = gs.io.read(DATA / "schema_1" / "screen.h5mu")
    before = copy.deepcopy(dict(mdata.uns))
    assert "n_controls" in gs.get.effects(mdata)
    assert "often_with" in gs.get.targets(mdata)
    assert_same(dict(mdata.uns), before)
