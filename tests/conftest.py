import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run side by side, where BLAS threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("GLMEIV_SC_DATA_DIR"):
        pytest.skip("GLMEIV_SC_DATA_DIR does not point at the real screens")
    return Path(os.environ["GLMEIV_SC_DATA_DIR"])


@pytest.fixture(scope="session")
def reference_dir(data_dir):
    folder = data_dir.parent / "reference"
    if not folder.is_dir():
        pytest.skip("no `reference` folder beside GLMEIV_SC_DATA_DIR")
    return folder


def _copies_of(name, scope_fixture):
    @pytest.fixture(name=name)
    def fresh(request):
        return request.getfixturevalue(scope_fixture).copy()

    return fresh


@pytest.fixture(scope="session")
def session_gasperini(data_dir):
    import glmeiv_sc as gs

    return gs.datasets.gasperini_2019()


@pytest.fixture(scope="session")
def session_papalexi(data_dir):
    import glmeiv_sc as gs

    return gs.datasets.papalexi_2021()


@pytest.fixture(scope="session")
def session_high():
    import glmeiv_sc as gs

    return gs.datasets.simulate_screen(n_cells=4000, n_genes=12, n_targets=4, n_controls=4)


@pytest.fixture(scope="session")
def session_low():
    import glmeiv_sc as gs

    return gs.datasets.simulate_screen(n_cells=4000, n_genes=24, n_targets=10, n_controls=6, moi="low")


gasperini = _copies_of("gasperini", "session_gasperini")
papalexi = _copies_of("papalexi", "session_papalexi")
high = _copies_of("high", "session_high")
low = _copies_of("low", "session_low")
