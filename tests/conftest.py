import os
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Parallel workers inherit this, and then do not compete for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def shared(name):
    """A folder of data that is not distributed: in $STARCLUST_SHARED, or beside the checkout."""
    given = os.environ.get("STARCLUST_SHARED")
    if given and not Path(given).is_dir():
        pytest.fail(f"STARCLUST_SHARED is {given}, which is not a folder")
    folder = Path(given or Path(__file__).resolve().parents[2] / "shared") / name
    if not folder.is_dir():
        pytest.skip(f"there is no {folder}; set STARCLUST_SHARED to the folder that holds {name}")
    return folder


@pytest.fixture(scope="session")
def catalogues():
    """The folder of real catalogues; tests that use it skip without it."""
    return shared("catalogues")


@pytest.fixture(scope="session")
def scenes():
    """The random families of uneven fields, which the scorecard draws more of."""
    path = Path(__file__).resolve().parents[1] / "benchmarks" / "scenes.py"
    return SimpleNamespace(**runpy.run_path(str(path)))
