"""What the columns of magnitudes and colours are called."""

import re

# Each list has the best names first. Single letters are left out: V may be a velocity and b a
# latitude.
MAGNITUDES = (
    *("phot_g_mean_mag", "Gmag", "Vmag", "rmag", "Ksmag", "Kmag", "k_m", "Hmag", "Jmag"),
    *("Hpmag", "mag", "magnitude", "mag_auto"),
)
COLORS = ("bp_rp", "BPmag-RPmag", "B-V", "V-I", "g-r", "J-Ks", "J-K", "color", "colour")
COLOR_PAIRS = (
    *(("phot_bp_mean_mag", "phot_rp_mean_mag"), ("BPmag", "RPmag"), ("Bmag", "Vmag")),
    *(("Vmag", "Imag"), ("gmag", "rmag"), ("Jmag", "Ksmag"), ("Jmag", "Kmag"), ("j_m", "k_m")),
    ("Jmag", "Hmag"),
)
#: The bands, and the colours, whose photometric system their names tell.
BANDS = {
    "gaia_g": ("phot_g_mean_mag", "Gmag"),
    "gaia_bp": ("phot_bp_mean_mag", "BPmag", "GBPmag", "G_BP"),
    "gaia_rp": ("phot_rp_mean_mag", "RPmag", "GRPmag", "G_RP"),
    "gaia_bp-gaia_rp": ("bp_rp", "BPmag-RPmag"),
    "gaia_bp-gaia_g": ("bp_g",),
    "gaia_g-gaia_rp": ("g_rp",),
    "2mass_j": ("Jmag", "j_m"),
    "2mass_h": ("Hmag", "h_m"),
    "2mass_ks": ("Ksmag", "Kmag", "ks_m", "k_m"),
    "johnson_u": ("Umag",),
    "johnson_b": ("Bmag",),
    "johnson_v": ("Vmag",),
    "johnson_b-johnson_v": ("B-V",),
}

_BAND = r"(?:g_?bp|g_?rp|bp|rp|ks|w[1-4]|f\d{3}[wm]|[ubvgrizyjhk])(?:mag)?0?"
_COLOR = re.compile(
    rf"(?:^|[\W_]){_BAND}(?: ?- ?|_|_?minus_?){_BAND}(?:$|[\W_])|^(?:bprp|ub|bv|vi|vr)0?$|colou?r"
)
# Gaia's G_BP is one band, though g_rp is a colour in its archive; and pandas appends _y to a name.
_ONE_BAND = re.compile(r"G_[BR]P(?:mag)?|[a-zA-Z]+_y")


def is_color_name(name: str) -> bool:
    """Tell names such as ``bp_rp``, ``B-V``, ``BPmag-RPmag`` and ``g_r`` from those of bands."""
    return _COLOR.search(name.lower()) is not None and not _ONE_BAND.fullmatch(name)
