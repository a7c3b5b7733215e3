"""Score the members that ASteCA's fastMP gives to catalogued clusters.

Usage: python benchmarks/membership.py CATALOGUES

It needs the package asteca, version 0.7.
"""

import sys
import warnings
from pathlib import Path

import asteca
import gaia_fields
import numpy as np
from astropy.table import Table
from motions import NAMES, write

from starclust import StarclustWarning
from starclust._catalog import load_catalog
from starclust._catalog.astrometry import read_astrometry
from starclust._catalog.uncertainties import with_errors
from starclust._io import read_table


def by_fastmp(table: Table, listed: Table, refine: bool) -> np.ndarray:
    """Label the members of one cluster, starting from the median star of its published list."""
    catalog, (astrometry, _) = load_catalog(table), with_errors(read_astrometry(table), table)
    known = np.isfinite(astrometry.values[catalog.rows]).all(axis=1)
    rows = catalog.rows[known]
    names = ("ra", "dec", "pmra", "pmde", "plx", "e_pmra", "e_pmde", "e_plx")
    columns = [catalog.positions[known], astrometry.values[rows], astrometry.variances[rows] ** 0.5]
    field = asteca.Cluster(**dict(zip(names, np.hstack(columns).T, strict=True)), verbose=0)
    listed = listed[listed["PMemb"] > 0.5]
    ra = listed["ra"][0] + np.median((listed["ra"] - listed["ra"][0] + 180) % 360 - 180)
    dec, pmra, pmdec, parallax = (np.median(np.array(listed[name])) for name in ("dec", *NAMES))
    field.radec_c, field.pms_c, field.plx_c = (ra % 360, dec), (pmra, pmdec), parallax
    if refine:
        field.get_center(radec_c=field.radec_c, pms_c=field.pms_c, plx_c=parallax)
    field.get_nmembers()
    asteca.Membership(field).fastmp(seed=1)
    labels = np.zeros(len(table), dtype=int)
    labels[rows] = field.probs >= 0.5
    return labels


def scores(folder: Path, refine: bool) -> list[float]:
    """Return the F1 against each published list, as motions.py scores comoving."""
    index, f1 = gaia_fields.read_rows(folder / "members" / "index.csv"), []
    for row in index:
        name, members = row["file"], folder / row["members"]
        table, place = read_table(folder / name), [r for r in index if r["file"] == name].index(row)
        labels = by_fastmp(table, Table.read(members), refine)
        f1.append(gaia_fields.score(folder, name, table, [], labels).f1[place])
        print(f"{members.stem}: {f1[-1]:.2f}", flush=True)
    return f1


def main(folder: Path) -> None:
    """Score it with the published centre, and with the one that it finds from there."""
    rows = [[f"fastMP, ASteCA {asteca.__version__}", "Median member F1", "Lowest", "Highest"]]
    for label, refine in ("Centre as published", False), ("Centre refined by ASteCA", True):
        rows.append(
            [label, *(f"{f1:.2f}" for f1 in np.quantile(scores(folder, refine), [0.5, 0, 1]))]
        )
    write("membership", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", StarclustWarning)
    main(Path(sys.argv[1]))
