"""Fit the clusters of the real Gaia fields, and set them beside the published catalogues."""

import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import gaia_fields
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Row, Table

import starclust
from starclust import analysis
from starclust._io import read_table
from starclust._models.diagram_bands import usual_bands
from starclust._models.parsec import parsec_table

#: The moduli of the two globular clusters, from the Local Volume Database.
GLOBULARS = {"hard/m71.csv": 13.01, "hard/ngc6723.csv": 14.59}
#: The fields that a search by position is scored in, as their cluster stands out there.
BY_POSITION = [
    *("fields/m67_gaiadr3.csv", "fields/ngc188_gaia.fits", "fields/ngc103_gaiadr3.csv"),
    *("fields/czernik30_gaiaedr3.dat", "gaia/king11.dat", "gaia/m36.csv", "gaia/ruprecht41.dat"),
]
FEWEST_MEMBERS = 30
#: The columns of each list that hold the name, the motion and the parallax.
LISTS = {
    "cantat_gaudin2020": ("Cluster", "pmRA*", "pmDE", "plx"),
    "hunt_reffert2024": ("Name", "pmRA", "pmDE", "Plx"),
}


class Cluster(NamedTuple):
    """Our row of an inspection as plain values, and the entries of the two lists, if any."""

    file: str
    ours: dict
    cantat_gaudin: dict
    hunt_reffert: dict
    seconds: float

    @property
    def name(self) -> str:
        """The name in Cantat-Gaudin et al. (2020)."""
        return self.cantat_gaudin["Cluster"].replace("_", " ")

    @property
    def published(self) -> np.ndarray:
        """Their log age, A_V and modulus."""
        return np.array([self.cantat_gaudin[name] for name in ("AgeNN", "AVNN", "DMNN")], float)

    @property
    def offsets(self) -> np.ndarray:
        """Our log age, A_V and modulus, less theirs."""
        return fitted(self.ours) - self.published


def fitted(row: dict, end: str = "") -> np.ndarray:
    """Return the log age, A_V and modulus of a row, or with "_low" or "_high" their limits."""
    return np.array(
        [row[f"log_age{end}"], row[f"a_v{end}"], 5 * np.log10(row[f"distance{end}"]) - 5]
    )


def plain(row: Row) -> dict:
    """Return a row without its units."""
    return {name: getattr(row[name], "value", row[name]) for name in row.colnames}


def field_names(folder: Path) -> list[str]:
    """Return the fields that hold an open cluster, and then the globular clusters."""
    names = gaia_fields.field_names(folder)
    names += [f"hard/{path.name}" for path in sorted((folder / "hard").glob("*.csv"))]
    skipped = ("control", "draco", "sextans", "bootes", "47tuc", "known.csv")
    return [name for name in dict.fromkeys(names) if not any(word in name for word in skipped)]


@cache
def published(folder: Path, name: str) -> Table:
    """Read a list. Blanks are NaN."""
    table = Table.read(folder / "lists" / f"{name}.csv", fill_values=[("", "nan"), (" ", "nan")])
    return Table(table.filled(np.nan) if table.has_masked_values else table)


def entry(folder: Path, name: str, cluster: dict) -> tuple[float, dict]:
    """Return the list's best match by the rules of `gaia_fields.mismatch`, and how near it is."""
    table, (_, pmra, pmdec, parallax) = published(folder, name), LISTS[name]
    places = SkyCoord(table["RA_ICRS"], table["DE_ICRS"], unit="deg")
    apart = places.separation(SkyCoord(cluster["ra"], cluster["dec"], unit="deg"))
    matches = [(np.inf, {})]
    for row in table[apart < np.maximum(1.5 * table["r50"], 2 / 60) * u.deg]:
        known = {"ra": row["RA_ICRS"], "dec": row["DE_ICRS"], "r50_arcmin": 60 * row["r50"]}
        known |= {"pmra": row[pmra], "pmdec": row[pmdec], "parallax": row[parallax]}
        matches.append((gaia_fields.mismatch(cluster, known), plain(row)))
    offset, row = min(matches, key=lambda match: match[0])
    return offset, row if offset <= 1 else {}


def search(folder: Path, name: str, method: str) -> starclust.Result | None:
    """Search a field, unless it lacks colours. A search by position gets no astrometry."""
    table = read_table(folder / name)
    if usual_bands(table, parsec_table()) is None:
        return None
    if method != "comoving":
        is_astrometry = [n.lower().startswith(("pm", "plx", "parallax")) for n in table.colnames]
        table.remove_columns(set(np.compress(is_astrometry, table.colnames)))
    return starclust.find_clusters(table, method=method)


def fit_clusters(folder: Path, name: str, result: starclust.Result | None) -> list[Cluster]:
    """Inspect a globular cluster, or those with enough members and a published age, each once."""
    if result is None:
        return []
    rows = [plain(row) for row in result.clusters if row["n_stars"] >= FEWEST_MEMBERS]
    if name in GLOBULARS:
        chosen = [(row, {}) for row in rows[:1]]
    else:
        best = {}
        for row in rows:
            offset, known = entry(folder, "cantat_gaudin2020", row)
            if known and np.isfinite(float(known["AgeNN"])):
                best.setdefault(known["Cluster"], []).append((offset, row["id"], row, known))
        chosen = [min(matches)[2:] for matches in best.values()]

    clusters = []
    for row, known in chosen:
        start = time.process_time()
        (ours,) = analysis.inspect(result, cluster=int(row["id"])).clusters
        seconds = time.process_time() - start
        other = entry(folder, "hunt_reffert2024", row)[1]
        clusters.append(Cluster(name, row | plain(ours), known, other, seconds))
    return clusters


def fit_field(folder: Path, method: str, name: str) -> list[Cluster]:
    """Search one field, and fit its clusters."""
    return fit_clusters(folder, name, search(folder, name, method))
