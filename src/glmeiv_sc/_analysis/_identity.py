"""Fingerprints that tell one run from another."""

import numpy as np

from .._arrays import digest
from .._messages import quiet_repeat
from .._screen._pairs import Grid, Pairs
from .._screen._screen import Screen
from ._groups import Groups
from ._options import FIRST_RELEASE, Method, Options


def identity(screen: Screen, pairs: Pairs | Grid, options: Options, method: Method) -> dict[str, str]:
    """A fingerprint of each thing that decides a run's results, for checkpoints."""
    inputs, cells, library = screen.inputs, screen.cells, screen.inputs.library
    calls = method.calls(screen)([(guide,) for guide in range(len(library.guides))]) if method.calls else []
    params = options.params(inputs) | method.params | {"method": method.name, "estimator": method.estimator}
    # An option that a later release adds must not disown older checkpoints while it has the meaning they had.
    usual = {name: FIRST_RELEASE.get(name, getattr(Options, name, None)) for name in params} | {"estimator": 1}
    design = (cells.design.batch, cells.design.others) if cells.is_wide else (cells.design.dense().values,)
    if options.groupby is not None:
        with quiet_repeat():
            params["groupby"] = digest(*Groups.read(screen, options.groupby))
    return {name: str(value) for name, value in params.items() if value != usual[name]} | {
        "gene counts": digest(inputs.genes.digest(), inputs.modalities.rna.var_names.tolist()),
        "guide counts": digest(inputs.guides.digest(), library.guides.tolist(), *(own.cells for own in calls)),
        "guide targets": digest(library.targets, library.controls),
        "cells and design": digest(cells.rna_rows, cells.grna_rows, *(part.astype(np.float32) for part in design)),
        "library sizes": digest(*(offset.astype(np.float32) for offset in screen.log_totals)),
        "pairs": digest(*pairs.names()),
    }
