"""Fit a cluster in each mask, to see how well clusters explain what was masked.

The model is only for that comparison. It is elliptical, and its profile may have any form that
falls outwards: an isotonic regression of its rings.
"""

import numpy as np
from scipy import optimize

from starclust._background.cells import Cells, Term, pixel_places
from starclust._background.masking import Mask, Masks, box_around
from starclust._background.surface import fit_plane
from starclust._background.tails import log_likelihood_ratio
from starclust._base import Floats, Ints
from starclust._geometry.windows import ellipse_radius

#: A cluster is at most this elongated, like the windows of the multiscale scan.
_LARGEST_AXIS_RATIO = 3.2
#: It is fitted out to so many radii of its mask, on about so many cells a side, and in so many
#: rings. Chosen for speed.
_REACH, _SIDE, _N_RINGS = 2.0, 40, 30
#: The first simplex of the Nelder-Mead search in the four parameters of its shape. The search ends
#: once the log likelihood changes by under 1. Chosen by judgement.
_SIMPLEX = np.vstack([np.zeros(4), np.diag([0.2, 0.2, 0.5, 0.5])])
_SEARCH = {"initial_simplex": _SIMPLEX, "xatol": 0.05, "fatol": 1, "maxfev": 120}


def fit_sources(counts: Floats, exposure: Floats, masks: Masks, *, strict: bool) -> Term:
    """Return the product of the clusters in the masks, as a factor on a two-dimensional field.

    The log of a cluster's Occam factor is

        -(k p + ln(number of places that it could have had)),

    where k counts the levels of its profile and the parameters of its shape. If `strict`, p is that
    of the Bayesian information criterion, ln(n) / 2 for n stars in the mask; otherwise it is
    Akaike's, 1. A cluster whose likelihood ratio is less than this penalty is left out.
    """
    rate, log_occam = np.ones(counts.shape), 0.0
    if not masks.discs or not np.any(exposure[~masks.pixels]):
        return Term(rate, log_occam)
    field = exposure * fit_plane(counts * ~masks.pixels, exposure * ~masks.pixels).rate
    for mask in masks.discs:
        n_stars = counts[masks.only([mask]).pixels].sum()
        if n_stars == 0:
            continue
        box, _ = box_around(mask.center, _REACH * mask.radius, counts.shape)
        expected = field[box] * rate[box]
        own, n_levels = _fit_source(counts[box], expected, mask, [side.start for side in box])

        n_places = max(np.count_nonzero(exposure) / (np.pi * mask.radius**2), 1)
        per_parameter = max(np.log(n_stars) / 2, 1) if strict else 1
        cost = per_parameter * (n_levels + _SIMPLEX.shape[1]) + np.log(n_places)
        if log_likelihood_ratio(counts[box], expected, own) > cost:
            rate[box] *= own
            log_occam -= cost
    return Term(rate, log_occam)


def _fit_source(
    counts: Floats, expected: Floats, mask: Mask, corner: list[int]
) -> tuple[Floats, int]:
    """Fit a cluster to the maps of a box whose first pixel is `corner`.

    Returns the map of counts over `expected` in the fit, which falls to 1, and the number of its
    levels above that. The parameters of the shape are the shift of the centre, in radii of the
    mask, and the logarithm of the axis ratio times the cosine and sine of twice the position angle.
    """
    cells = Cells.of(counts, expected, _SIDE)
    low, high = cells.places.min(axis=0), cells.places.max(axis=0)

    def ring_of(shape: Floats, places: Floats) -> Ints:
        """Return the ring of each place (n_places, 2); the last holds all beyond the reach."""
        shift, (cos, sin) = shape[:2], shape[2:]
        center = np.clip(mask.center - corner + mask.radius * np.tanh(shift), low, high)
        axis_ratio = min(np.exp(np.hypot(cos, sin)), _LARGEST_AXIS_RATIO)
        rows, columns = (places - center).T
        distance = ellipse_radius(rows, columns, axis_ratio, np.arctan2(sin, cos) / 2)
        return np.minimum(distance / (_REACH * mask.radius) * _N_RINGS, _N_RINGS).astype(int)

    def profile(ring: Ints) -> Floats:
        """Return the level of each ring; a thousandth of a star keeps an empty one finite."""
        stars = np.bincount(ring, cells.counts, _N_RINGS + 1) + 1e-3
        field = np.bincount(ring, cells.exposure, _N_RINGS + 1) + 1e-3
        falling = optimize.isotonic_regression(stars / field, weights=field, increasing=False)
        return np.maximum(falling.x, 1)

    def misfit(shape: Floats) -> float:
        ring = ring_of(shape, cells.places)
        return -log_likelihood_ratio(cells.counts, cells.exposure, profile(ring)[ring])

    shape = optimize.minimize(misfit, _SIMPLEX[0], method="Nelder-Mead", options=_SEARCH).x
    levels = profile(ring_of(shape, cells.places))
    rate = levels[ring_of(shape, pixel_places(counts.shape))].reshape(counts.shape)
    return rate, len(np.unique(levels)) - 1
