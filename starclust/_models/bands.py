"""Recognise a photometric band by the name that a set of models gives it.

A standard name is a system and a band in lower case, such as ``gaia_bp`` or ``sdss_g``. A name
counts only if all of it is understood: ``G_RVS`` is not G, and ``Tycho_B`` is not Johnson's B.
"""

import re

#: Gaia's bands, as in Gmag, G_BPftmag (PARSEC), Gaia_BP_EDR3 (MIST) and G_RP (BaSTI).
_GAIA = re.compile(
    r"(?P<system>gaia(e?dr\d)?[-_ ]?)?"
    r"(?P<band>g|(g_?)?(?P<prism>bp|rp)(br|ft)?)"
    r"([-_ ](e?dr\d(rev)?|maw[bf]?|fsb))?",
    re.IGNORECASE,
)
#: How the other systems are spelt, and the bands of each.
_SYSTEMS = {
    "2mass": ("2mass|tmass", "j|h|ks?"),
    "sdss": ("sdss|sloan", "[ugriz]"),
    "decam": ("decam|des", "[ugrizy]"),
    "panstarrs": ("panstarrs|ps1?|p1", "[grizy]"),
    "johnson": ("johnson|bessell?|cousins", "[ubvrijhk]"),
}
#: A letter alone, whose case tells the system. The ugrizy systems differ by a few per cent in
#: extinction, and DECam's stands for them all.
_LETTERS = {
    **{letter: f"decam_{letter.lower()}" for letter in "ugrizyY"},
    **{letter: f"johnson_{letter.lower()}" for letter in "UBVRI"},
    **{"G": "gaia_g", "J": "2mass_j", "H": "2mass_h", "K": "2mass_ks", "Ks": "2mass_ks"},
}


def standard_band(name: str) -> str | None:
    """Return the standard name of a band, or None if it is not known."""
    # "gmag", "g_mag" and the absolute magnitude "M_g" are all the band g.
    bare = re.sub(r"^M_|[-_ ]?mag$", "", name.strip())
    if bare in _LETTERS:
        return _LETTERS[bare]
    if gaia := _GAIA.fullmatch(bare):
        return f"gaia_{(gaia['prism'] or 'g').lower()}"
    for system, (spellings, bands) in _SYSTEMS.items():
        either_order = rf"(?:{spellings})[-_ ]?({bands})|({bands})[-_ ]?(?:{spellings})"
        if match := re.fullmatch(either_order, bare.lower()):
            band = match[1] or match[2]
            return "2mass_ks" if (system, band) == ("2mass", "k") else f"{system}_{band}"
    return None


def splits(color: str) -> list[tuple[str, str]]:
    """Return the ways to read a name such as ``DES-g-DES-r`` or ``bp_rp`` as two bands."""
    cuts = [k for mark in "-_" for k, letter in enumerate(color) if letter == mark]
    return [(color[:k].strip(), color[k + 1 :].strip()) for k in cuts]
