"""What each rule of `_statistics/_rules.py` is good for: the first of the benchmarks' screens that changes without it.

Usage: python benchmarks/rules.py [RULE ...] [SCRIPT.py ...]. Linux only. A script adds its `CASES`, functions of a
random generator that end by reading a table of effects.

A pair has changed if its status has, or if its estimate, an end of its interval or its z has moved by 0.05 standard
errors. A screen has also changed if it logs other warnings. A rule that changes nothing should be removed.
"""

import logging
import multiprocessing
import runpy
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import rivals
import robustness
from common import COVARIATES, all_pairs, load
from genome_screen import Screen
from numpy import inf
from screens import corners as corner_screens
from screens import responders as responder_screens

import glmeiv_sc as gs
from glmeiv_sc import _jit
from glmeiv_sc._statistics import _rules as rules

#: The value that switches each rule off.
OFF = dict.fromkeys(
    """USELESS_CALLS MIN_CONTROL_CELLS FEW_ALONE MIN_SEPARATION MIN_RELATIVE_DEPTH SMALL_SHARE HAND_PICKED
    FEW_GENES NEXT_TO_NONE LIKELY MIN_CELLS MIN_WALD_CELLS MIN_EVIDENCE MIN_JOINT_EVIDENCE FIRM_EVIDENCE FIRM_SEPARATION
    MIN_NULL_SIZE MIN_DETECTED SHARE_OF_ERROR SHARE_OF_EFFECT RULED_OUT NOTABLE_RISE MIN_RESPONSE
    MIN_REPLICATE_CELLS""".split(),  # noqa: SIM905
    0.0,
)
OFF = {name: OFF.get(name, inf) for name in vars(rules) if name.isupper()} | {"EFFECT_KINDS": (inf, inf)}
#: Kernels freeze these, so they are compiled again.
COMPILED = """STRONG LIKELY MAX_WALD_ERROR MIN_WALD_CELLS BOUNDARY_ERROR MAX_FAST_ERROR SHARE_OF_ERROR SHARE_OF_EFFECT
HEAVY_TAILS NEXT_TO_NONE""".split()  # noqa: SIM905
PAPER = {"grna_model": "paper", "size_factor": "total"}
FORKS = multiprocessing.get_context("fork")


def fit(mdata, pairs, options, tool=gs.tl.glmeiv):
    tool(mdata, pairs, n_jobs=1, key_added="fit", **options)
    return gs.get.effects(mdata, "fit")


def last_table(case):
    with mock.patch.object(gs.get, "effects", wraps=gs.get.effects) as effects:
        case(np.random.default_rng(0))
    return gs.get.effects(*effects.call_args.args)


def jobs(scripts):
    screens = {name: (mdata := load(name), all_pairs(mdata), {"covariates": own}) for name, own in COVARIATES.items()}
    screens |= {name: make(np.random.default_rng(0)) for name, (make, _) in rivals.SETTINGS.items()}
    screens |= {case.__name__: case(np.random.default_rng(0)) for case in corner_screens.CASES}
    for background, kind, mdata in robustness.screens():
        pairs = gs.pp.negative_control_pairs(mdata, n_pairs=1000 if background < 0.3 else 100)
        screens[f"{kind}, background {background}"] = mdata, pairs, {"covariates": ["batch"]}
    found = {name: partial(fit, *screen) for name, screen in screens.items()}
    found |= {
        f"{name}, paper": partial(fit, m, pairs, options | PAPER) for name, (m, pairs, options) in screens.items()
    }
    found |= {case.__name__: partial(fit, *case(np.random.default_rng(0))) for case in corner_screens.PAPER_CASES}
    for name, (options, _) in responder_screens.SCENARIOS.items():
        mdata = responder_screens.simulate(np.random.default_rng(0), **options)[0]
        found[f"responders, {name}"] = partial(fit, mdata, "all", {"covariates": ["batch"], "responders": True})
    found["papalexi, responders"] = partial(
        fit, *screens["papalexi"][:2], {"covariates": ["bio_rep"], "responders": True}
    )
    genome = Screen(40, 100, effects=True).mudata(), "all", {"covariates": ["batch"]}
    found["genome"] = partial(fit, *genome)
    found["genome, threshold"] = partial(fit, *genome, partial(gs.tl.thresholded_regression, threshold=5))
    found["papalexi, replicates"] = partial(fit, *screens["papalexi"][:2], {"replicate": "bio_rep"})
    few = {"quick": True, "methods": ["glmeiv"], "n_jobs": 1}
    found |= {f"study {k}, paper": partial(gs.studies.replicates, k, **few) for k in range(1, 7)}
    for script in scripts:
        sys.path.append(str(Path(script).parent))
        found |= {f"case {case.__name__}": partial(last_table, case) for case in runpy.run_path(script)["CASES"]}
    return found


def run(name):
    """A screen's table, its number of warnings, and its time."""
    logging.disable(logging.INFO)
    logger, start = logging.getLogger("glmeiv_sc"), time.process_time()
    with mock.patch.object(logger, "warning") as logged, warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        table = JOBS[name]()
    n_warnings = logged.call_count + sum(own.category is UserWarning for own in raised)
    return table, n_warnings, time.process_time() - start


def survey(name):
    """`run`, and the rules that Python reads on the way."""
    values, read = {rule: vars(rules).pop(rule) for rule in OFF}, set(COMPILED)

    def look_up(rule):
        if rule not in values:
            raise AttributeError(rule)
        read.add(rule)
        return values[rule]

    rules.__getattr__ = look_up
    result = run(name)
    vars(rules).update(values)
    return name, (*result, read)


def change(name):
    (before, n_before, *_), numbers = BEFORE[name], ["estimate", "ci_low", "ci_high"]
    try:
        with np.errstate(all="ignore"):
            after, n_after, _ = run(name)
    except Exception as error:
        return f"{type(error).__name__} in {name}"
    moved = (before[numbers] - after[numbers]).abs().gt(0.05 * before["std_error"], axis=0).any(axis=1)
    moved |= (before[numbers].isna() != after[numbers].isna()).any(axis=1) | (before["status"] != after["status"])
    moved |= (before["z"] - after["z"]).abs() > 0.05 if "z" in before else False
    if moved.any():
        return f"{moved.sum():,} of {len(before):,} pairs of {name}"
    return f"the warnings of {name}" if n_before != n_after else None


def first_change(rule):
    setattr(rules, rule, OFF[rule])
    names = sorted((name for name in JOBS if rule in BEFORE[name][3]), key=lambda name: BEFORE[name][2])
    if rule in COMPILED:
        _jit._Cache.load_overload = _jit._Cache.save_overload = lambda *_: None
        # Each model takes a while to compile, so the rule's own comes first, and the real screens first of all.
        of_paper = list(OFF).index(rule) >= list(OFF).index("MIN_EVIDENCE")
        names.sort(key=lambda name: (name.endswith("paper") != of_paper, not name.startswith(tuple(COVARIATES))))
    return f"{rule}: {next(filter(None, map(change, names)), f'nothing in the {len(names)} screens that reach it')}"


if __name__ == "__main__":
    JOBS = jobs([word for word in sys.argv[1:] if word.endswith(".py")])
    # This process loads no kernel, so that each fork starts without any.
    with FORKS.Pool() as pool:
        BEFORE = dict(pool.imap_unordered(survey, JOBS))
    print(f"{len(JOBS)} screens take {sum(own[2] for own in BEFORE.values()):.0f} s.", flush=True)
    with FORKS.Pool(maxtasksperchild=1) as pool:
        for line in pool.imap_unordered(first_change, [word for word in sys.argv[1:] if word in OFF] or OFF):
            print(line, flush=True)
