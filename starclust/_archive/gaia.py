"""A cone of Gaia DR3, with the columns that starclust uses."""

from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from starclust._archive.target import locate
from starclust._base import InputError, require
from starclust._finders.options import require_integer, require_number

ESA_URL = "https://gea.esac.esa.int/tap-server/tap"
TABLE = "gaiadr3.gaia_source"
#: The columns and their units, as in the data model of Gaia DR3 (its section 20.1.1).
COLUMNS = {
    "source_id": None,
    **dict.fromkeys(["ra", "dec"], u.deg),
    **dict.fromkeys(["parallax", "parallax_error"], u.mas),
    **dict.fromkeys(["pmra", "pmra_error", "pmdec", "pmdec_error"], u.mas / u.yr),
    **dict.fromkeys(["parallax_pmra_corr", "parallax_pmdec_corr", "pmra_pmdec_corr"]),
    **{f"phot_{band}_mean_mag": u.mag for band in ("g", "bp", "rp")},
    **{f"phot_{band}_mean_flux_over_error": None for band in ("g", "bp", "rp")},
    **dict.fromkeys(["radial_velocity", "radial_velocity_error"], u.km / u.s),
}
#: The acknowledgement that ESA asks for, in its words.
CREDIT = (
    "This work has made use of data from the European Space Agency (ESA) mission Gaia "
    "(https://www.cosmos.esa.int/gaia), processed by the Gaia Data Processing and Analysis "
    "Consortium (DPAC, https://www.cosmos.esa.int/web/gaia/dpac/consortium). Funding for the DPAC "
    "has been provided by national institutions, in particular the institutions participating in "
    "the Gaia Multilateral Agreement."
)
#: The largest radius that `find_clusters` can search in one projection.
_WIDEST = 45 * u.deg
#: By judgement: a million rows are a file of about 100 MB, and half an hour allows for a queue.
MAX_ROWS, TIMEOUT = 1_000_000, 1800.0
RADIUS = 1 * u.deg


def fetch_gaia(
    target: Any,
    radius: u.Quantity = RADIUS,
    *,
    magnitude_limit: float | None = None,
    url: str | None = None,
    max_rows: int = MAX_ROWS,
    timeout: float = TIMEOUT,
) -> Table:
    """Download a cone of Gaia DR3, ready for `find_clusters`.

    Archives limit the length of an answer, and the rows that they leave out may be whole patches of
    the sky. So the stars are counted first, and the table is returned only if all of them arrive.
    No quality cut is made, and no parallax zero point is applied. This function needs the network
    and the extra ``archive``.

    Parameters
    ----------
    target : str, `~astropy.coordinates.SkyCoord` or pair of float
        The centre: a name such as ``"M67"``, which is looked up with CDS Sesame, or a position such
        as ``"08:51:23 +11:48:50"`` or ``(132.85, 11.81)``, in ICRS degrees.
    radius : `~astropy.units.Quantity`, default 1 degree
        At most 45 degrees. Make it several times the cluster's radius, so that the cone includes
        enough field stars.
    magnitude_limit : float, optional
        Take only the stars brighter than this in G.
    url : str, optional
        The address of a TAP service that has ``gaiadr3.gaia_source``; by default ESA's.
    max_rows : int, default 1,000,000
        A cone with more stars is refused before it is downloaded.
    timeout : float, default 1800
        The seconds to wait for the archive.

    Returns
    -------
    astropy.table.Table
        Positions, motions, parallaxes, magnitudes and radial velocities, with their errors, in the
        order of ``source_id``. Missing values are NaN. Its ``meta`` holds the ``query``, the
        ``url``, and as ``credit`` the acknowledgement that ESA asks for in publications.

    Raises
    ------
    InputError
        If the name is unknown, the cone is empty or too rich, or the archive fails, times out or
        sends only a part of the stars.

    Notes
    -----
    This is tested against a local TAP server and mocks, but not against ESA's archive or Sesame.
    The address, the table and the columns follow ESA's documentation.
    """
    return download(target, radius, magnitude_limit, url, max_rows, timeout, lambda _: None)


def download(
    target: Any,
    radius: Any,
    magnitude_limit: float | None,
    url: str | None,
    max_rows: int,
    timeout: float,
    tell: Callable[[str], None],
) -> Table:
    """Do the work of `fetch_gaia`, and `tell` the user of each step."""
    degrees = _degrees(radius)
    if magnitude_limit is not None:
        require_number("magnitude_limit (--magnitude-limit)", magnitude_limit, above=-np.inf)
    require_integer("max_rows (--max-rows)", max_rows, 1)
    require_number("timeout (--timeout)", timeout)
    require("pyvo", "archive")
    from starclust._archive.tap import Service

    service = Service(ESA_URL if url is None else url, timeout)
    ra, dec = locate(target)
    selection = _selection(ra, dec, degrees, magnitude_limit)

    tell(f"Counting the stars within {degrees:g} deg of RA {ra:.4f}, Dec {dec:+.4f}")
    n_stars = _count(service.query(f"SELECT COUNT(*) AS n_stars {selection}", 1), service.address)
    if not n_stars:
        raise InputError(
            "Gaia DR3 has no stars in this cone. Check the position, and give a larger radius "
            "(--radius) or a fainter magnitude_limit (--magnitude-limit)."
        )
    if n_stars > max_rows:
        # The count goes as the square of the radius. Suggest 10% less, to be safe.
        narrower = 0.9 * degrees * np.sqrt(max_rows / n_stars)
        raise InputError(
            f"The cone holds {n_stars:,} stars, and the limit is {max_rows:,}. Give a radius "
            f"(--radius) of about {narrower:.2g}deg or a brighter magnitude_limit "
            "(--magnitude-limit), or raise max_rows (--max-rows)."
        )

    tell(f"Downloading {n_stars:,} stars from {service.address}")
    query = f"SELECT {', '.join(COLUMNS)} {selection}"
    answer = service.query(query, n_stars + 1)  # reaching the limit may count as an overflow
    if len(answer) != n_stars:
        raise InputError(
            f"The archive at {service.address} counted {n_stars:,} stars but sent {len(answer):,}, "
            "so the table is truncated or wrong. It may limit the rows of an answer: give a "
            "smaller radius (--radius) or a brighter magnitude_limit (--magnitude-limit)."
        )
    stars = _tidied(answer, service.address)
    stars.meta.update(query=query, url=service.address, credit=CREDIT)
    return stars


def _degrees(radius: Any) -> float:
    """Return a user's radius in degrees."""
    try:
        degrees = float(u.Quantity(radius).to_value(u.deg))
    except (TypeError, ValueError):
        raise InputError(
            f"radius (--radius) must be an angle with its unit, such as 1deg or 20arcmin, not "
            f"{radius}."
        ) from None
    if not 0 < degrees <= _WIDEST.value:
        raise InputError(f"radius (--radius) must be above 0 and at most {_WIDEST}, not {radius}.")
    return degrees


def _selection(ra: float, dec: float, radius: float, magnitude_limit: float | None) -> str:
    """Return the ADQL that selects the stars. Only numbers enter it, and never a user's text."""
    circle = f"CIRCLE('ICRS', {ra:.8f}, {dec:.8f}, {radius:.8f})"
    text = f"FROM {TABLE} WHERE 1 = CONTAINS(POINT('ICRS', ra, dec), {circle})"
    if magnitude_limit is not None:
        text += f" AND phot_g_mean_mag < {float(magnitude_limit):.4f}"
    return text


def _count(answer: Table, address: str) -> int:
    """Return the one number in the answer to a count."""
    if len(answer) != 1 or len(answer.columns) != 1 or answer.columns[0].dtype.kind not in "iu":
        raise InputError(f"The archive at {address} did not answer a count with one whole number.")
    return int(np.ma.filled(answer.columns[0], 0)[0])


def _tidied(answer: Table, address: str) -> Table:
    """Return `COLUMNS` with their units and with NaN for blanks, in the order of the ids.

    Archives differ in the case of names and the spelling of units, and return rows in any order.
    """
    sent = {name.lower(): column for name, column in answer.columns.items()}
    stars = Table()
    for name, unit in COLUMNS.items():
        is_id = name == "source_id"
        if name not in sent or sent[name].dtype.kind != ("i" if is_id else "f"):
            kind = "whole numbers" if is_id else "real numbers"
            raise InputError(f"The archive at {address} sent no column {name} of {kind}.")
        values = np.ma.filled(sent[name].data, 0 if is_id else np.nan)
        description = " ".join((sent[name].description or "").split()) or None
        stars[name] = Column(values, unit=unit, description=description)
    stars.sort("source_id")
    return stars
