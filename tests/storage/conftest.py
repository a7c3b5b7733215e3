import shutil
import subprocess

import pytest
from storage.handmade import FRAMES, make_result


@pytest.fixture
def fitsverify():
    """Assert that HEASARC's checker has neither an error nor a warning for a file."""
    if not shutil.which("fitsverify"):
        pytest.skip("fitsverify is not installed")

    def check(path):
        run = subprocess.run(["fitsverify", path], capture_output=True, text=True)
        assert "0 warning(s) and 0 error(s)" in run.stdout, run.stdout + run.stderr

    return check


@pytest.fixture(scope="session", params=FRAMES)
def written(request, tmp_path_factory):
    """A result in each kind of frame, and the directory that it was written to."""
    result, directory = make_result(request.param), tmp_path_factory.mktemp(request.param)
    result.write(directory)
    return result, directory
