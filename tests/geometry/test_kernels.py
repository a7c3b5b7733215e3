"""Exactness of the kernels, and how they are compiled, cached and spread over threads."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import Delaunay, KDTree

from starclust._base import InputError
from starclust._geometry import PointSet, distinct, pointset
from starclust._geometry.kernels import delaunay, predicates
from starclust._parallel import jit
from starclust._parallel.threads import set_threads, thread_count


@pytest.fixture(autouse=True)
def default_threads():
    yield
    set_threads(None)


@pytest.fixture
def always_kernels(monkeypatch):
    monkeypatch.setattr(pointset, "MANY_POINTS", 0)
    monkeypatch.setattr(delaunay, "BLOCK_SIZE", 256)


def exact_side(a, b, p):
    (ax, ay), (bx, by), (px, py) = (map(Fraction, point) for point in (a, b, p))
    return (ax - px) * (by - py) - (ay - py) * (bx - px)


def exact_in_circle(a, b, c, p):
    def lift(point):
        return sum((Fraction(u) - Fraction(v)) ** 2 for u, v in zip(point, p, strict=True))

    return sum(lift(u) * exact_side(v, w, p) for u, v, w in ((a, b, c), (b, c, a), (c, a, b))) > 0


def test_predicates_agree_with_rational_arithmetic():
    rng, work = np.random.default_rng(0), predicates.work_space()
    for _ in range(200):
        a, b, p = map(tuple, rng.random((3, 1)) ** 4 * rng.normal(size=2))
        assert np.sign(predicates.side(a, b, p, work)) == np.sign(exact_side(a, b, p))
        angle = np.sort(rng.uniform(0, 2 * np.pi, 4))
        corners = list(zip(np.cos(angle), np.sin(angle), strict=True))
        assert predicates.in_circle(*corners, work) == exact_in_circle(*corners)


@pytest.mark.parametrize("shape", ["circle", "lattice", "line"])
def test_compiled_triangulation_is_exactly_delaunay(always_kernels, shape):
    k = np.arange(400)
    z = {
        "circle": np.exp(2j * np.pi * k / 400),
        "lattice": (k // 20 + 1j * (k % 20)) * (0.1 + 0.07j),
        "line": k * (0.1 + 0.07j),
    }[shape]
    mesh = PointSet(np.column_stack([z.real, z.imag]))._mesh
    triangles = mesh.vertices[mesh.origin].reshape(-1, 3, 2)
    assert all(exact_side(*triangle) > 0 for triangle in triangles)
    for edge in np.flatnonzero(mesh.twin > np.arange(len(mesh.twin))):
        twin = mesh.twin[edge]
        assert mesh.twin[twin] == edge
        assert not exact_in_circle(*triangles[edge // 3], triangles[twin // 3, (twin + 2) % 3])


def test_large_field_matches_scipy():
    rng = np.random.default_rng(1)
    points = np.concatenate([rng.random((170_000, 2)), rng.normal(0.5, 0.02, (20_000, 2))])
    stars = PointSet(points)
    expected = KDTree(points).query(points[::20], [21])[0][:, 0]
    np.testing.assert_allclose(stars.neighbor_distance(20)[::20], expected, rtol=1e-14)

    # Scipy triangulates a strip through the clump; the pairs well within it must be the same.
    strip = np.flatnonzero(abs(points[:, 0] - 0.5) < 0.03)
    inner = (abs(points - 0.5) < [0.01, 0.48]).all(axis=1)
    sides = strip[Delaunay(points[strip] - 0.5).simplices[:, [0, 1, 1, 2, 2, 0]]].reshape(-1, 2)
    found, expected = (
        np.unique(np.sort(pairs[inner[pairs].all(axis=1)]), axis=0)
        for pairs in (stars.tessellation().pairs, sides)
    )
    np.testing.assert_array_equal(found, expected)


def everything(decimals):
    """Return the bytes of every result; rounded positions make ties everywhere."""
    points = distinct(np.random.default_rng(2).normal(size=(40_000, 2)).round(decimals))[0]
    stars, axes = PointSet(points), [np.linspace(-2, 2, 401)] * 2
    values, cells = np.sin(100 * points[:, 0]), stars.tessellation()
    results = (
        stars.neighbor_distance(10),
        stars.neighbor_mean(10, values),
        *stars.spanning_tree(),
        *(cells.sizes, cells.reach, cells.pairs),
        stars.nearest(axes),
        stars.interpolate(values, axes),
    )
    return [result.tobytes() for result in results]


@pytest.mark.parametrize("decimals", [2, 12])
def test_results_do_not_depend_on_threads(always_kernels, decimals):
    set_threads(1)
    expected = everything(decimals)
    set_threads(7)
    with ThreadPoolExecutor(3) as pool:
        assert all(result == expected for result in pool.map(everything, [decimals] * 3))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_kernels_run_after_a_fork(always_kernels):
    expected = everything(2)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(everything(2) != expected), daemon=True
    )
    child.start()
    child.join(120)
    assert child.exitcode == 0


def test_thread_count(monkeypatch):
    monkeypatch.setenv("STARCLUST_THREADS", "3")
    assert thread_count() == 3
    set_threads(5)
    assert thread_count() == 5
    set_threads(None)
    monkeypatch.setenv("STARCLUST_THREADS", "many")
    with pytest.raises(InputError, match="STARCLUST_THREADS"):
        thread_count()
    for bad in (0, 1.5, True):
        with pytest.raises(InputError, match="whole number"):
            set_threads(bad)


def run_python(code, **options):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


def test_small_fields_never_import_numba():
    code = """
import sys
import numpy as np
from starclust._geometry import PointSet, distinct
points = np.random.default_rng(0).random((20_000, 2))
stars = PointSet(distinct(np.concatenate([points, points[:20] + 1e-12]))[0])
stars.neighbor_distance(20), stars.spanning_tree(), stars.tessellation().pairs
stars.interpolate(stars.points[:, 0], [np.linspace(0, 1, 50)] * 2)
print("numba" in sys.modules)
"""
    assert run_python(code).strip() == "False"


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_read_only_install(tmp_path, home_is_writable):
    # A file where a cache folder should go stops even a user whom permissions do not.
    shutil.copy(Path(jit.__file__), tmp_path)
    (tmp_path / "__pycache__").touch()
    (tmp_path / "kernel.py").write_text("import jit\n@jit.compiled\ndef twice(x): return 2 * x\n")
    home = tmp_path / ("home" if home_is_writable else "__pycache__")
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(home))
    for name in ("NUMBA_CACHE_DIR", "NUMBA_DISABLE_JIT"):
        environment.pop(name, None)
    output = run_python("import kernel; print(kernel.twice(21))", cwd=tmp_path, env=environment)
    assert output.strip() == "42"
    if sys.platform != "win32":  # where the cache folder is not set by the environment
        assert any(tmp_path.rglob("*.nbc")) == home_is_writable
