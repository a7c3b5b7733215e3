"""fetch against a real TAP server: GAVO DaCHS, with a database of its own in a temporary folder."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from starclust import InputError, fetch_gaia, find_clusters
from starclust._archive.gaia import COLUMNS
from starclust._cli import main

pytest.importorskip("pyvo")

ROW_LIMIT = 1500
SETTINGS = """[general]
rootDir: {root}
group: {group}
[web]
bindAddress: 127.0.0.1
serverPort: {port}
serverURL: http://127.0.0.1:{port}
[async]
defaultMAXREC: 100
hardMAXREC: {limit}
"""
RESOURCE = """<resource schema="gaiadr3">
  <table id="gaia_source" onDisk="True" adql="True">{columns}</table>
  <data id="import"><sources>stars.csv</sources><csvGrammar/><make table="gaia_source"/></data>
</resource>"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def field(catalogues):
    """A real field that has all of DR3's columns, so that it also checks the names asked for."""
    import pyarrow.parquet

    path = catalogues / "gaia" / "control_ra45_dec0.parquet"
    columns = pyarrow.parquet.read_table(path, columns=list(COLUMNS))
    return Table({name: columns[name].to_numpy() for name in COLUMNS})


@pytest.fixture(scope="module")
def url(field):
    programs = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
    if not (shutil.which("dachs") and programs):
        pytest.skip("needs DaCHS and PostgreSQL (in Debian: gavodachs2-server)")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        owner = {}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            owner = {"user": "postgres", "group": "postgres", "extra_groups": []}
            shutil.chown(folder, "postgres", "postgres")
        port, database_port = free_port(), free_port()
        settings = {"root": folder / "dachs", "group": folder.group(), "limit": ROW_LIMIT}
        (folder / "gavo.rc").write_text(SETTINGS.format(port=port, **settings))
        environment = {
            "PATH": f"{programs[-1]}:/usr/bin:/bin",
            "HOME": str(folder),
            "GAVOSETTINGS": str(folder / "gavo.rc"),
            "PGHOST": "127.0.0.1",
            "PGPORT": str(database_port),
            "LANG": "C.UTF-8",
        }
        process = {"cwd": folder, "env": environment, **owner}

        def run(*command):
            done = subprocess.run(command, capture_output=True, text=True, **process)
            assert done.returncode == 0, done.stdout + done.stderr

        run("initdb", "--no-sync", "--auth=trust", "--username=owner", "database")
        listening = "-c listen_addresses=127.0.0.1 -c unix_socket_directories='' -c fsync=off"
        run("pg_ctl", "start", "-D", "database", "-l", "database.log", "-o", listening)
        stack.callback(run, "pg_ctl", "stop", "-D", "database", "-m", "immediate")
        run("createdb", "--username=owner", "gavo")
        run("dachs", "init", "-d", f"host=127.0.0.1 port={database_port} user=owner dbname=gavo")

        resource = folder / "dachs" / "inputs" / "gaiadr3"
        resource.mkdir()
        kinds = {name: "bigint" if name == "source_id" else "double precision" for name in COLUMNS}
        columns = "".join(
            f'<column name="{name}" type="{kind}" required="{kind == "bigint"}"/>'
            for name, kind in kinds.items()
        )
        (resource / "q.rd").write_text(RESOURCE.format(columns=columns))
        field.to_pandas().to_csv(resource / "stars.csv", index=False)
        run("dachs", "import", "gaiadr3/q")

        log = stack.enter_context((folder / "server.log").open("w"))
        command = ["dachs", "serve", "debug"]
        server = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log, **process))
        stack.callback(server.terminate)
        for _ in range(600):
            assert server.poll() is None, (folder / "server.log").read_text()
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.2)
        yield f"http://127.0.0.1:{port}/tap"


@pytest.mark.filterwarnings("ignore:.*are set aside")
def test_the_cone_is_what_astropy_selects(field, url, tmp_path):
    stars, center = SkyCoord(field["ra"], field["dec"], unit="deg"), SkyCoord(45, 0, unit="deg")
    wanted = field[(stars.separation(center) < 0.3 * u.deg) & (field["phot_g_mean_mag"] < 20)]
    wanted.sort("source_id")
    assert 100 < len(wanted) < ROW_LIMIT  # more than the server gives unless it is asked

    path = tmp_path / "cone.fits"
    flags = f"--radius 18arcmin --magnitude-limit 20 --url {url} -o {path}"
    assert main(["fetch", "45", "0", *flags.split()]) == 0
    fetched = Table.read(path, mask_invalid=False)
    assert fetched["source_id"].tolist() == wanted["source_id"].tolist()
    for name in COLUMNS:
        np.testing.assert_allclose(fetched[name], wanted[name], rtol=1e-6)
    assert find_clusters(path, method="auto").clusters.meta["method"] == "comoving"


def test_the_row_limit_of_the_server_is_noticed(field, url):
    message = f"counted {len(field):,} stars but sent {ROW_LIMIT:,}"
    with pytest.raises(InputError, match=message):
        fetch_gaia((45, 0), 5 * u.deg, url=url)
