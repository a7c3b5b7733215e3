"""Divide the structure of a field between the clusters, which are masked, and the background.

A piece of a ridge or a swell looks like a cluster, and a large cluster looks like either, so no
test of one place can tell them apart. Instead, models of all the stars are compared by their
marginal likelihood:

    surface * a cluster in each mask,      surface * ridge,      the surface alone.

The surface is fitted afresh for each, and is as supple as that model needs it to be.
"""

from dataclasses import dataclass

import numpy as np

from starclust._background.cells import Term
from starclust._background.discs import TOWERING
from starclust._background.masking import Mask, Masks, mask_clusters
from starclust._background.ridges import Trial, fit_ridge, search
from starclust._background.sources import fit_sources
from starclust._background.surface import fit_surface
from starclust._background.tails import log_likelihood_ratio
from starclust._base import Bools, Floats

#: The log Bayes factor for a ridge, or against a mask: "strong" for Kass & Raftery (1995).
_THRESHOLD = 3.0
#: A ridge is fitted if its trial scores this much, and so many times the typical trial. Tuned on
#: ``benchmarks/scenes.py``: 19 in 20 even fields score under 5.3, as many dusty ones have a ratio
#: under 2.7, and smooth fields have one above 4.
_LEAST_SCORE, _ANISOTROPY = 6.0, 3.0
#: Masks that cover less than this share of the field cannot hide a whole ridge. Chosen for speed:
#: otherwise a ridge would be fitted through every cluster.
_HIDING_SHARE = 0.1
#: So many ridges are fitted at most, one after another. Chosen for speed.
_MOST_RIDGES = 3
#: A surface follows about 20 details across a field, so it cannot stand in for a mask whose radius
#: is under this share of the field's width.
_RESOLVED = 1 / 20
#: A cluster's height is that of the densest twentieth of its mask. Chosen by judgement.
_CORE_QUANTILE = 0.95


@dataclass(frozen=True)
class Structure:
    """The pixels that hold clusters, and the product of the rates of `n_ridges` ridges."""

    masked: Bools
    ridges: Floats
    n_ridges: int


def separate(counts: Floats, exposure: Floats, area: Floats, largest: float) -> Structure:
    """Mask the clusters of a field, and fit its ridges. The arguments are for `mask_clusters`."""
    masks = mask_clusters(counts, exposure, area, largest)
    ridges, n_ridges = np.ones(counts.shape), 0
    if counts.ndim != 2:
        return Structure(masks.pixels, ridges, n_ridges)
    while n_ridges < _MOST_RIDGES:
        found = _next_ridge(counts, exposure * ridges, area, largest, masks)
        if found is None:
            break
        ridge, masks = found
        ridges, n_ridges = ridges * ridge.rate, n_ridges + 1

    smallest = _RESOLVED * np.sqrt(area.sum())
    for mask in [mask for mask in masks.discs if mask.radius > smallest]:
        masks = _unless_swell(counts, exposure * ridges, masks, mask)
    return Structure(masks.pixels, ridges, n_ridges)


def _log_evidence(counts: Floats, exposure: Floats, term: Term) -> float:
    """Return the log Bayes factor of a fitted term times a smooth surface, against a constant."""
    of_term = log_likelihood_ratio(counts, exposure, term.rate) + term.log_occam
    return of_term + fit_surface(counts, exposure * term.rate).log_evidence


def _next_ridge(
    counts: Floats, exposure: Floats, area: Floats, largest: float, masks: Masks
) -> tuple[Term, Masks] | None:
    """Return a ridge that explains the stars better than the `masks`, and the masks above it."""
    found = _search_beside_masks(counts, exposure, masks)
    if found is None:
        return None
    trial, is_used = found
    ridge = fit_ridge(counts * is_used, exposure * is_used, trial)

    # What still stands out above the ridge is a cluster in both models, and is left out of both.
    above = mask_clusters(counts, exposure * ridge.rate, area, largest)
    counts, exposure = counts * ~above.pixels, exposure * ~above.pixels
    if not np.array_equal(is_used, ~above.pixels):
        ridge = fit_ridge(counts, exposure, trial)

    clusters = fit_sources(counts, exposure, masks, strict=True)
    with_ridge = _log_evidence(counts, exposure, ridge)
    with_clusters = _log_evidence(counts, exposure, clusters)
    return (ridge, above) if with_ridge > with_clusters + _THRESHOLD else None


def _search_beside_masks(
    counts: Floats, exposure: Floats, masks: Masks
) -> tuple[Trial, Bools] | None:
    """Search for a ridge without the masks that outweigh it; return it and the pixels used.

    A rich cluster would hide a ridge. But the masks along a ridge are each only a part of it, and
    have to stay in, or they would hide it too.
    """
    is_used, remaining, found = np.ones(counts.shape, dtype=bool), masks.discs, None
    while True:
        trial = search(counts * is_used, exposure * is_used)
        if trial.score > max(_LEAST_SCORE, _ANISOTROPY * trial.typical_score):
            found = trial, is_used
        of_ridge = trial.score - max(trial.typical_score, 0)
        stronger = [mask for mask in remaining if mask.log_likelihood_ratio > of_ridge]
        if not stronger:
            return found
        remaining = [mask for mask in remaining if mask.log_likelihood_ratio <= of_ridge]
        is_used = is_used & ~masks.only(stronger).pixels
        if exposure[~is_used].sum() < _HIDING_SHARE * exposure.sum():
            found = None  # if it was a ridge, it will show without those masks too


def _unless_swell(counts: Floats, exposure: Floats, masks: Masks, mask: Mask) -> Masks:
    """Return the masks, less one of them if the surface alone explains its stars better.

    A surface can take any shape, so the cluster is given the benefit of the doubt. And one
    that towers over the field is no swell, however badly an ellipse fits it.
    """
    others = masks.only([other for other in masks.discs if other is not mask])
    counts, exposure = counts * ~others.pixels, exposure * ~others.pixels
    own = masks.only([mask])
    cluster = fit_sources(counts, exposure, own, strict=False)
    if not own.pixels.any() or np.quantile(cluster.rate[own.pixels], _CORE_QUANTILE) > TOWERING:
        return masks
    with_cluster = _log_evidence(counts, exposure, cluster)
    without = fit_surface(counts, exposure).log_evidence
    return others if without > with_cluster + _THRESHOLD else masks
