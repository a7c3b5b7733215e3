import json
import os
import socket
import sys
import time
import warnings
from contextlib import ExitStack, contextmanager, suppress

import distributed
import psutil
import pytest
from astropy.table import QTable
from survey.conftest import loopback_cluster
from survey.skies import CORNER, QUICK, disc, small

from starclust import Comoving, InputError, Multiscale, StarclustWarning, __version__, survey
from starclust._cli import main
from starclust.survey._run import engine, tile_search

LOOPBACK = "127.0.0.1"


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "stars.fits"
    disc(CORNER, 8, 4000, [(*CORNER, 0.15, 80), (48, 2, 0.1, 50)]).write(path)
    return path


@pytest.fixture(scope="module")
def reference(catalog, client, tmp_path_factory):
    return contents(
        survey.find_clusters(catalog, tmp_path_factory.mktemp("r"), scheduler=client).directory
    )


def contents(directory):
    files = [path for path in directory.rglob("*.*") if ".survey" not in path.parts]
    return {path.name: path.read_bytes() for path in files if path.suffix != ".png"}


def finished(directory):
    return {p.name: p.stat().st_mtime_ns for p in (directory / ".survey" / "tiles").glob("*.npz")}


def wait_for(condition, *processes):
    deadline = time.monotonic() + 600
    while not condition():
        assert all(process.poll() is None for process in processes)
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextmanager
def python(*arguments, **options):
    """Run a process, and leave none of its family behind."""
    process = psutil.Popen([sys.executable, *map(str, arguments)], **options)
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            for member in [*process.children(recursive=True), process]:
                member.kill()
        process.wait()


def test_a_killed_run_resumes_to_the_same_result(catalog, reference, client, tmp_path):
    script, out = tmp_path / "unguarded.py", tmp_path / "out"
    script.write_text(
        "import sys, starclust\nstarclust.survey.find_clusters(*sys.argv[1:], workers=2)"
    )
    with python(script, catalog, out) as process:
        wait_for(lambda: finished(out), process)
        family = process.children(recursive=True)
        sockets = [c for member in (process, *family) for c in member.net_connections()]
        process.kill()
        wait_for(lambda: all(map(has_ended, family)))
    assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {LOOPBACK}
    before = finished(out)
    survey.find_clusters(catalog, out, scheduler=client)
    assert before.items() <= finished(out).items()
    assert contents(out) == reference
    assert not (out / ".survey" / "stars").exists()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_real_scheduler_that_loses_one_of_two_workers(catalog, reference, tmp_path):
    contact, out = tmp_path / "scheduler.json", tmp_path / "out"
    common = "--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"
    common += "--scheduler-file", contact
    with ExitStack() as stack:
        scheduler = stack.enter_context(python("-m", "dask", "scheduler", "--port", 0, *common))
        worker = "-m", "dask", "worker", "--no-nanny", "--nthreads", 1, *common
        workers = [stack.enter_context(python(*worker)) for _ in range(2)]
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"), scheduler)
        address = json.loads(contact.read_text())["address"]
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        wait_for(lambda: len(client.nthreads()) == 2, *workers)
        pids = client.run(os.getpid)
        sockets = [c for process in (scheduler, *workers) for c in process.net_connections()]
        assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {LOOPBACK}
        command = "-m", "starclust", "survey", catalog, "-o", out, "--scheduler", address
        run = stack.enter_context(python(*command))
        wait_for(lambda: (out / ".survey" / "plan.json").exists(), run)
        wait_for(lambda: sum(map(len, client.processing().values())) >= 4, run)
        busiest = max(client.processing().items(), key=lambda item: len(item[1]))[0]
        next(worker for worker in workers if worker.pid == pids[busiest]).kill()
        assert len(finished(out)) < 4
        assert run.wait(600) == 0
    assert contents(out) == reference


def test_a_failed_tile_is_named_and_tried_again(catalog, reference, tmp_path, monkeypatch, capsys):
    searched, broken, search = [], {"1-0"}, tile_search._search

    def fragile(job, tile, *arguments):
        searched.append(tile.name)
        if tile.name in broken:
            raise ZeroDivisionError("by accident")
        return search(job, tile, *arguments)

    monkeypatch.setattr(tile_search, "_search", fragile)
    command = ["survey", str(catalog), "-o", str(tmp_path), "--workers", "1"]
    with pytest.raises(SystemExit, match="3"):
        main(command)
    printed = capsys.readouterr()
    assert "INCOMPLETE: 1 tile failed: 1-0" in printed.out
    assert "Tile 1-0 failed, so the result is incomplete. ZeroDivisionError" in printed.err
    assert QTable.read(tmp_path / "clusters.ecsv").meta["failed_tiles"] == ["1-0"]
    assert sorted(QTable.read(tmp_path / "tiles.ecsv")["status"]) == ["done"] * 3 + ["failed"]

    searched.clear()
    broken.clear()
    assert main(command) == 0
    assert searched == ["1-0"]
    assert contents(tmp_path) == reference


def test_changes_are_noticed_and_nothing_is_lost(client, tmp_path):
    catalog, out = tmp_path / "stars.fits", tmp_path / "out"
    small().write(catalog)

    def run(**options):
        return survey.find_clusters(catalog, out, scheduler=client, **options)

    run()
    before, files = finished(out), contents(out)
    for name, value in {"where": "truth < 9", "method": "nn", "tile_stars": 5000}.items():
        with pytest.raises(InputError, match=f"a change in {name}.*--overwrite"):
            run(**{name: value})
    with pytest.raises(InputError, match="misspelt"):
        run(where="misspelt > 1", overwrite=True)
    run(overwrite=True)
    assert (finished(out), contents(out)) == (before, files)
    next((out / "tiles").iterdir()).unlink()
    run()
    assert contents(out) == files

    small(seed=1)[[0, *range(1599)]].write(catalog, overwrite=True)
    with pytest.raises(InputError, match="a change in the catalogue"):
        run()
    with pytest.warns(StarclustWarning, match="In tile 1-0: 1 row"):
        run(overwrite=True)
    assert contents(out)["clusters.ecsv"] != files["clusters.ecsv"]


def test_a_changed_table_in_memory_is_noticed(client, tmp_path):
    stars = small()
    survey.find_clusters(stars, tmp_path, scheduler=client)
    assert survey.find_clusters(small(), tmp_path, scheduler=client).complete
    stars["ra"][700] += 1e-9
    with pytest.raises(InputError, match="a change in the catalogue"):
        survey.find_clusters(stars, tmp_path, scheduler=client)


def test_the_files_of_another_search_are_not_replaced(catalog, tmp_path):
    (tmp_path / "clusters.ecsv").write_text("mine")
    with pytest.raises(InputError, match=r"already holds clusters\.ecsv"):
        survey.find_clusters(catalog, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_scheduler_that_does_not_answer(catalog, tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind((LOOPBACK, 0))
        address = f"tcp://{LOOPBACK}:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match="Cannot reach a Dask scheduler"):
            survey.find_clusters(catalog, tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()


def test_the_cluster_of_these_tests_listens_on_loopback_only(client):
    sockets = psutil.Process().net_connections()
    assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {LOOPBACK}


def test_a_scheduler_without_workers_says_what_it_waits_for(tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "_CHECK_SECONDS", 0.05)
    notes = []
    with loopback_cluster(0) as cluster, warnings.catch_warnings():
        warnings.simplefilter("always", StarclustWarning)
        warnings.showwarning = lambda note, *_: notes.append(str(note)) or cluster.scale(1)
        result = survey.find_clusters(
            small(), tmp_path, scheduler=cluster.scheduler_address, **QUICK
        )
        assert f"'dask worker {cluster.scheduler_address}'" in notes[0]
    assert len(notes) == 1
    assert result.complete


@pytest.mark.parametrize(
    ("package", "fault"),
    [
        ("__version__ = '0.9'", "has starclust 0.9"),
        ("raise ImportError('gone')", "cannot import it"),
    ],
)
@pytest.mark.parametrize("is_late", [False, True])
def test_a_worker_without_this_starclust_is_refused(package, fault, is_late, tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "_CHECK_SECONDS", 0.2)
    (tmp_path / "starclust.py").write_text(package)
    with loopback_cluster(0) as cluster, ExitStack() as stack, warnings.catch_warnings():
        address = cluster.scheduler_address

        def start(*_):
            options = "--no-nanny", "--nthreads", 1, "--host", LOOPBACK, "--no-dashboard"
            options += "--dashboard-address", f"{LOOPBACK}:0"
            worker = "-m", "dask", "worker", address, *options
            return stack.enter_context(python(*worker, cwd=tmp_path))  # where it looks first

        warnings.simplefilter("always", StarclustWarning)
        warnings.showwarning = start if is_late else print
        if not is_late:
            wait_for(lambda: cluster.scheduler.workers, start())
        with pytest.raises(
            InputError, match=f"This is starclust {__version__}, but .*worker.*{fault}"
        ):
            survey.find_clusters(small(), tmp_path / "out", scheduler=address)


@pytest.mark.parametrize(
    ("finder", "gigabytes", "expected"),
    [(Multiscale(), 12, 6), (Comoving(), 12, 4), (Comoving(), 64, 8), (Comoving(), 1, 1)],
)
def test_the_default_workers_fit_in_memory(finder, gigabytes, expected):
    assert engine.default_workers(finder, n_cores=8, memory=gigabytes * 2**30) == expected
