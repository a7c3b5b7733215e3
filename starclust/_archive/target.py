"""The centre of a cone, from a name or from coordinates."""

import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.coordinates.name_resolve import NameResolveError

from starclust._base import InputError

#: Text such as "132.85 11.81", "08:51:23 +11:48:50" or "8h51m23s +11d48m50s", but not "47 Tuc".
_COORDINATES = re.compile(r"[-+]?[\d.][-+\d.,:hmsd\s]*")
#: The minus and the degree sign, as they are copied from a paper or a web page.
_TYPESET = str.maketrans({"\u2212": "-", "\xb0": "d"})
_EXAMPLES = "as in '132.85 11.81' (degrees) or '08:51:23 +11:48:50'"


def locate(target: Any) -> tuple[float, float]:
    """Return the ICRS right ascension and declination of a target, in degrees."""
    if isinstance(target, str):
        target = target.translate(_TYPESET)
    if isinstance(target, str) and not _COORDINATES.fullmatch(target.strip()):
        center = _resolve(target.strip())
    else:
        try:
            center = _coordinates(target)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The target {target!r} is not a name or a position ({str(error).rstrip('.')}). "
                f"Give RA and Dec, {_EXAMPLES}."
            ) from error
    degrees = np.array([center.icrs.ra.deg, center.icrs.dec.deg])
    if degrees.size != 2 or not np.isfinite(degrees).all():
        raise InputError("The target must be one position, with finite coordinates.")
    ra, dec = degrees.ravel().tolist()
    return ra, dec


def _coordinates(target: Any) -> SkyCoord:
    """Read a SkyCoord, a pair of RA and Dec, or their text, in which sexagesimal RA is in hours."""
    if isinstance(target, SkyCoord):
        return target
    if not isinstance(target, str):
        ra, dec = target
        return SkyCoord(ra, dec, unit="deg")
    words = target.replace(",", " ").split()
    if len(words) not in (2, 4, 6):
        raise ValueError("it does not divide into RA and Dec")
    ra, dec = " ".join(words[: len(words) // 2]), " ".join(words[len(words) // 2 :])
    is_sexagesimal = ":" in ra or " " in ra
    if not (is_sexagesimal or re.search("[hd]", ra)) and not 0 <= float(ra) <= 360:
        raise ValueError("RA must be from 0 to 360 degrees")
    return SkyCoord(ra, dec, unit=(u.hourangle if is_sexagesimal else u.deg, u.deg))


def _resolve(name: str) -> SkyCoord:
    """Look a name up with the Sesame service of the CDS.

    astropy's cache is not used. It keeps any answer for good, even a network's login page, after
    which the name would always be unknown.
    """
    if not name:
        raise InputError(f"Give the name of a target, or its position, {_EXAMPLES}.")
    try:
        return SkyCoord.from_name(name, cache=False)
    except Exception as error:  # astropy lets the faults of a broken connection through as they are
        is_unknown = isinstance(error, NameResolveError) and "Unable to find" in str(error)
        if is_unknown:
            cause = f"The name {name!r} is not known to SIMBAD, NED or VizieR. Check its spelling"
        else:
            cause = f"The name resolver did not answer for {name!r}. Check the network"
        raise InputError(f"{cause}, or give the position, {_EXAMPLES}.") from error
