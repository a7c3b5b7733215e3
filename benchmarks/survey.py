"""Time ``starclust survey`` on simulated Milky Ways, and compare it with an untiled search.

    python benchmarks/survey.py --stars 1e7 1e8 --write
    python benchmarks/survey.py --stars 1e7 --method comoving --write
    python benchmarks/survey.py --stars 1e7 --hats
    python benchmarks/survey.py --checks CATALOGUES --write

The checks compare a tiled search with a whole one, read a file like Gaia's, and survey Hipparcos.
Each catalogue is one Parquet file in random order, unless --hats asks for partitions. It is deleted
afterwards with its results; they take up to 130 bytes a star of the temporary directory.
"""

import argparse
import gzip
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from astropy_healpix import lonlat_to_healpix
from scipy import stats

import starclust
from starclust import simulate

RESULTS = Path(__file__).resolve().parents[1] / "docs" / "results"
GAIA = 1.8e9
CHUNK = 1_000_000
STARS_PER_CLUSTER = 100_000
#: The share of the stars in the halo, thick disc, thin disc and bulge, and the laws of their
#: longitude and latitude in radians. The centre is then some 300 times as dense as the poles.
GALAXY = [
    (0.12, stats.uniform(-np.pi, 2 * np.pi), None),
    (0.30, stats.vonmises(0.5), stats.logistic(0, np.radians(7))),
    (0.43, stats.vonmises(1.0), stats.logistic(0, np.radians(2.5))),
    (0.15, stats.vonmises(40), stats.norm(0, np.radians(6))),
]
#: A cluster is clearly above the threshold at this significance.
CLEAR = 8
#: Gaia DR3's source table has so many columns, and each of its files about so many rows.
GAIA_COLUMNS, GAIA_ROWS = 152, 535_000
#: HATS partitions are divided until they have at most so many rows.
PARTITION_ROWS = 1_000_000
KM_S = 4.74  # per mas/yr at 1 kpc


class Cost(NamedTuple):
    """What a run took: the CPU seconds of all processes, and the peak bytes."""

    cpu: float
    worker: float
    command: float


def field_stars(n: int, rng: np.random.Generator) -> SkyCoord:
    """Draw stars from `GALAXY`."""
    parts = []
    for count, (_, lon, lat) in zip(
        rng.multinomial(n, [g[0] for g in GALAXY]), GALAXY, strict=True
    ):
        b = (
            np.arcsin(rng.uniform(-1, 1, count))
            if lat is None
            else lat.rvs(count, random_state=rng)
        )
        parts.append([lon.rvs(count, random_state=rng), b])
    lon, lat = np.hstack(parts)
    return SkyCoord(lon, np.arcsin(np.sin(lat)), unit="rad", frame="galactic")


def density(n: int, sky: SkyCoord) -> np.ndarray:
    """Return the stars per steradian of `field_stars`."""
    l, b = sky.l.wrap_at("180d").rad, sky.b.rad  # noqa: E741
    return n * sum(
        share * lon.pdf(l) * (0.5 if lat is None else lat.pdf(b) / np.cos(b))
        for share, lon, lat in GALAXY
    )


def inject(n: int, rng: np.random.Generator) -> tuple[Table, SkyCoord]:
    """Return Gaussian clusters, placed as the stars are, and their members.

    Within 1.6 widths, where it stands out best, a cluster has 72% of its members. That circle holds
    3 to 300 field stars, and the members raise its count by 4 to 20 sigma.
    """
    count = max(n // STARS_PER_CLUSTER, 20)
    centers = field_stars(count, rng)
    mean, sigma = 3 * 100 ** rng.random(count), rng.uniform(4, 20, count)
    inside = stats.poisson.isf(1e-3, mean)
    while (short := stats.poisson.logsf(inside - 1, mean) > stats.norm.logsf(sigma)).any():
        inside += short
    members = np.round((inside - mean) / 0.72).astype(int)
    width = np.sqrt(mean / density(n, centers) / np.pi) / 1.6
    owner = np.repeat(np.arange(count), members)
    angle, offset = rng.uniform(0, 2 * np.pi, len(owner)), rng.rayleigh(width[owner])
    stars = centers[owner].directional_offset_by(angle * u.rad, offset * u.rad)
    truth = {"center": centers.icrs, "width": width * u.rad, "sigma": sigma, "members": members}
    return Table(truth), stars


def true_motions(n: int, rng: np.random.Generator) -> np.ndarray:
    """Return rows of pmra, pmdec and parallax for stars some 2.5 kpc away that move at 40 km/s."""
    parallax = rng.lognormal(np.log(0.4), 0.7, n)
    return np.column_stack([rng.normal(0, 40 / KM_S, (n, 2)), np.ones(n)]) * parallax[:, None]


def measured(motions: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return Gaia's columns for some true motions, with errors of 0.02 to 0.5 mas."""
    errors = (0.02 * 25 ** rng.random(len(motions)) ** 0.5).astype("f4")
    columns = {}
    for name, values in zip(("pmra", "pmdec", "parallax"), motions.T, strict=True):
        columns |= {name: rng.normal(values, errors), f"{name}_error": errors}
    return columns


def write_catalog(path: Path, n: int, seed: int, moving: bool = False) -> Table:
    """Write `n` field stars and the members of the clusters that are returned."""
    rng, other = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    truth, members = inject(n, rng)
    together = np.repeat(true_motions(len(truth), other), truth["members"], axis=0)
    together[:, :2] += other.normal(0, 0.5 / KM_S, (len(members), 2)) * together[:, 2:]
    sizes = [min(CHUNK, n - start) for start in range(0, n, CHUNK)]
    writer = None
    for k, size in enumerate(sizes):
        parts = field_stars(size, rng).icrs, members[k :: len(sizes)].icrs
        sky = rng.permuted(np.arange(sum(map(len, parts))))
        ra, dec = np.hstack([[part.ra.deg, part.dec.deg] for part in parts])[:, sky]
        columns = {"source_id": 2 * CHUNK * k + sky, "ra": ra, "dec": dec}
        columns["mag"] = rng.uniform(10, 21, len(ra)).astype("f4")
        if moving:
            motions = np.vstack([true_motions(size, other), together[k :: len(sizes)]])
            columns |= measured(motions[sky], other)
        table = pa.table(columns)
        writer = writer or pq.ParquetWriter(path, table.schema, use_dictionary=False)
        writer.write_table(table)
    writer.close()
    return truth


def to_hats(path: Path) -> Path:
    """Replace a Parquet file by a HATS catalogue of its rows, which must fit in memory."""
    table, folder = pq.read_table(path), path.with_suffix("")
    path.unlink()
    lonlat = (table[name].to_numpy() * u.deg for name in ("ra", "dec"))
    cells = lonlat_to_healpix(*lonlat, 2**29, order="nested")
    order = np.argsort(cells)
    cells, waiting = cells[order], [(0, cell) for cell in range(12)]
    while waiting:
        level, cell = waiting.pop()
        start, stop = np.searchsorted(cells, np.array([cell, cell + 1]) << 2 * (29 - level))
        if stop - start > PARTITION_ROWS:
            waiting += [(level + 1, 4 * cell + k) for k in range(4)]
        elif stop > start:
            place = folder / "dataset" / f"Norder={level}" / f"Dir={cell // 10_000 * 10_000}"
            place.mkdir(parents=True, exist_ok=True)
            pq.write_table(table.take(order[start:stop]), place / f"Npix={cell}.parquet")
    (folder / "hats.properties").write_text(
        "dataproduct_type=object\nhats_col_ra=ra\nhats_col_dec=dec"
    )
    return folder


def write_gaia_file(path: Path, rng: np.random.Generator) -> None:
    """Write a file like those of Gaia's bulk download: gzipped ECSV, with ``null`` for blanks."""
    cluster = simulate.King(n_stars=300, size=1 * u.arcmin, distance=1 * u.kpc)
    center = SkyCoord(100, 10, unit="deg")
    options = {"size": 3 * u.deg, "center": center, "astrometry": True, "correlations": True}
    stars = simulate.field(cluster, n_stars=GAIA_ROWS - 300, seed=rng, **options)
    stars["source_id"] = 2**61 + np.arange(len(stars))
    kinds = {name: str(column.dtype) for name, column in stars.columns.items()}
    cycle = ["float32", "float64", "float32", "int16", "float32"] * 5 + ["bool", "string"]
    others = [cycle[k % len(cycle)] for k in range(GAIA_COLUMNS - len(kinds))]
    kinds |= {f"other_{k}": kind for k, kind in enumerate(others)}
    cells = {"float32": "{:.7g}", "float64": "{!r}", "int16": "{:.0f}", "bool": '"False"'}
    cells["string"] = '"NOT_AVAILABLE"'
    tails = [
        ",".join(
            "null" if rng.random() < 0.35 else cells[k].format(99 * rng.random()) for k in others
        )
        for _ in range(1000)
    ]
    with gzip.open(path, "wt", compresslevel=1) as stream:
        stream.write("# %ECSV 1.0\n# ---\n# delimiter: ','\n# datatype:\n")
        stream.writelines(f"# -\n#   name: {n}\n#   datatype: {k}\n" for n, k in kinds.items())
        stream.write(",".join(kinds) + "\n")
        for k, row in enumerate(zip(*(c.tolist() for c in stars.itercols()), strict=True)):
            stream.write(f"{','.join(map(repr, row))},{tails[k % len(tails)]}\n")


def gaia_file(workers: int, seed: int, method: str) -> dict[str, str]:
    """Survey one simulated file of Gaia's bulk download, and say what that took."""
    with tempfile.TemporaryDirectory(prefix="starclust-survey-") as folder:
        catalog, output = Path(folder, "GaiaSource_000000-003111.csv.gz"), Path(folder, "out")
        write_gaia_file(catalog, np.random.default_rng(seed))
        cost = run(catalog, output, workers, method)
        members = Table.read(output / "members.fits", hdu="MEMBERS")
    name = f"Gaia file of {GAIA_ROWS:,} rows and {GAIA_COLUMNS} columns"
    return {
        f"{name}: CPU time": f"{cost.cpu:.0f} s",
        "Gaia file: peak memory of a process": f"{max(cost.worker, cost.command) / 1e9:.2f} GB",
        "Gaia file: members recovered": f"{members['true_cluster'].sum()} of 300",
    }


def cpu_of_children() -> float:
    """Return the processor time of all the descendants that have ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run(catalog: Path, output: Path, workers: int, method: str) -> Cost:
    """Run the command."""
    command = ["survey", catalog, "-o", output, "--workers", workers, "--method", method]
    cpu = cpu_of_children()
    arguments = [sys.executable, "-m", "starclust", *map(str, command)]
    main = psutil.Popen(arguments, stdout=subprocess.DEVNULL)
    peaks: dict[int, int] = {}
    while main.poll() is None:
        with suppress(psutil.NoSuchProcess):
            # Finding the children is slow enough to disturb the timing, so it is done seldom.
            for process in [main, *main.children()] * 20:
                peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss)
                time.sleep(0.02)
    if main.returncode:
        raise SystemExit(f"starclust survey ended with status {main.returncode}")
    own = peaks.pop(main.pid)
    worker = own if workers == 1 else max(peaks.values())
    return Cost(cpu_of_children() - cpu, worker, own)


def positions(clusters: QTable) -> SkyCoord:
    """Return the centres of the clusters found."""
    return SkyCoord(clusters["ra"], clusters["dec"])


def measure(n: int, args: argparse.Namespace) -> dict[str, str]:
    """Survey a Milky Way of `n` stars, and return one column of the table."""
    with tempfile.TemporaryDirectory(prefix="starclust-survey-") as folder:
        catalog, output = Path(folder, "stars.parquet"), Path(folder, "out")
        truth = write_catalog(catalog, n, args.seed, moving=args.method == "comoving")
        cost = run(to_hats(catalog) if args.hats else catalog, output, args.workers, args.method)
        found = QTable.read(output / "clusters.ecsv")
    nearest, apart, _ = positions(found).match_to_catalog_sky(truth["center"])
    is_real = apart < 2 * truth["width"].quantity[nearest]
    times = np.bincount(nearest[is_real], minlength=len(truth))
    clear = truth["sigma"] >= CLEAR
    return {
        f"``{args.method}``, {args.workers} workers": f"{n:,} stars",
        "Tiles": f"{found.meta['n_tiles']:,}",
        "CPU time of all processes": f"{cost.cpu:.0f} s",
        "Extrapolated to all of Gaia": f"{cost.cpu * GAIA / n / 3600:.0f} CPU hours",
        "Peak memory of a worker": f"{cost.worker / 1e9:.2f} GB",
        "Peak memory of the command": f"{cost.command / 1e9:.2f} GB",
        f"Recovered, {CLEAR} to 20 sigma": f"{np.count_nonzero(times[clear])} of {clear.sum()}",
        f"Recovered, 4 to {CLEAR} sigma": f"{np.count_nonzero(times[~clear])} of {(~clear).sum()}",
        "Reported twice": f"{np.count_nonzero(times > 1)}",
        "False detections": f"{np.count_nonzero(~is_real)}",
        "Of them flagged large": f"{sum('large' in str(f) for f in found['flags'][~is_real])}",
        "False detections expected": f"{found.meta['expected_false']:.1f}",
    }


def agreement(workers: int, seed: int) -> dict[str, str]:
    """Search one field both ways, and say how far the results agree."""
    rng = np.random.default_rng(seed)
    lattice = np.reshape(np.meshgrid(*[np.linspace(-9, 9, 14)] * 2), (2, -1)).T
    clusters = [
        simulate.Gaussian(
            n_stars=int(rng.integers(25, 150)),
            center=(place + rng.uniform(-0.4, 0.4, 2)) * u.deg,
            size=rng.uniform(1, 3) * u.arcmin,
        )
        for place in lattice
    ]
    center = SkyCoord(0, 42, unit="deg")
    stars = simulate.field(clusters, n_stars=600_000, size=20 * u.deg, center=center, seed=rng)
    whole = starclust.find_clusters(stars).clusters
    with tempfile.TemporaryDirectory(prefix="starclust-survey-") as folder:
        tiled = starclust.survey.find_clusters(stars, folder, tile_stars=100_000, workers=workers)
    counts = []
    for one, other in [(whole, tiled.clusters), (tiled.clusters, whole)]:
        clear = one[one["significance"] >= CLEAR]
        apart = positions(clear)[:, None].separation(positions(other))
        counts.append((apart < clear["r_eq"][:, None]).sum(axis=1))
    in_tiles, in_whole = counts
    return {
        f"Clusters of {CLEAR} sigma in a whole field that its {len(tiled.tiles)} tiles give": (
            f"{np.count_nonzero(in_tiles)} of {len(in_tiles)}"
        ),
        "Of them given twice": f"{np.count_nonzero(in_tiles > 1)}",
        "Such clusters in the tiles that the whole field gives": (
            f"{np.count_nonzero(in_whole)} of {len(in_whole)}"
        ),
    }


def hipparcos(folder: Path, workers: int) -> dict[str, str]:
    """Survey the whole Hipparcos catalogue by motion, and count what is found."""
    with tempfile.TemporaryDirectory(prefix="starclust-survey-") as output:
        result = starclust.survey.find_clusters(
            folder / "wide" / "hipparcos2_allsky.fits.gz",
            output,
            method="comoving",
            known=folder / "lists" / "hunt_reffert2023.csv",
            workers=workers,
        )
    clusters = result.clusters
    clusters["name", "n_stars", "parallax", "flags"].pprint_all()
    unnamed = clusters[clusters["name"] == ""]
    distant = unnamed[unnamed["parallax"] < 2 * u.mas]
    n_large = sum("large" in flags for flags in distant["flags"])
    return {
        "Hipparcos: detections with a name": f"{len(clusters) - len(unnamed)} of {len(clusters)}",
        "Hipparcos: others within 500 pc": f"{len(unnamed) - len(distant)}",
        "Hipparcos: others beyond": f"{len(distant)}, {n_large} of them ``large``",
    }


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--stars", type=float, nargs="+", default=[1e6], help="field stars")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", choices=["multiscale", "comoving"], default="multiscale")
    parser.add_argument("--hats", action="store_true", help="store the stars as a HATS catalogue")
    parser.add_argument("--checks", type=Path, metavar="CATALOGUES", help="run the checks instead")
    parser.add_argument("--write", action="store_true", help="write the table to docs/results")
    args = parser.parse_args()

    if args.checks:
        figures = {"Check": "Result"} | agreement(args.workers, args.seed)
        figures |= gaia_file(args.workers, args.seed, args.method)
        columns = [figures | hipparcos(args.checks, args.workers)]
    else:
        columns = [measure(int(n), args) for n in sorted(args.stars)]
    heading, *rows = ([name, *(column[name] for column in columns)] for name in columns[0])
    table = Table(rows=rows, names=heading)
    table.pprint_all()
    if args.write:
        name = "checks" if args.checks else args.method
        table.write(RESULTS / f"survey_{name}.rst", format="ascii.rst", overwrite=True)


if __name__ == "__main__":
    main()
