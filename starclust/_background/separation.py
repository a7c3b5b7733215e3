"""Divide the structure of a field between the clusters, which are masked, and the background.

A piece of a ridge looks like a cluster, and so does a *swell*, a broad and low maximum of the
smooth surface. No local test can tell them apart. Instead, models of all the stars are compared by
their marginal likelihood, or evidence:

    surface * a cluster in each mask,      surface * ridge,      the surface alone.

The surface is fitted afresh for each, with the stiffness that suits that model.
"""

from dataclasses import dataclass, replace

import numpy as np

from starclust._background.cells import Term
from starclust._background.discs import TOWERING
from starclust._background.masking import Mask, Masks, mask_clusters
from starclust._background.ridges import Trial, fit_ridge, search
from starclust._background.sources import fit_sources
from starclust._background.surface import Surface, fit_surface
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
    """How a field is divided between clusters and background.

    Attributes
    ----------
    masks
        The clusters.
    ridges, n_ridges
        A map of the product of the ridges' rates, and their number.
    surface
        The smooth surface for these masks and ridges, if a comparison has already fitted it.
    """

    masks: Masks
    ridges: Floats
    n_ridges: int = 0
    surface: Surface | None = None


def separate(counts: Floats, exposure: Floats, area: Floats, largest: float) -> Structure:
    """Mask the clusters of a field, and fit its ridges. The arguments are for `mask_clusters`."""
    structure = Structure(mask_clusters(counts, exposure, area, largest), np.ones(counts.shape))
    if counts.ndim != 2:
        return structure

    while structure.n_ridges < _MOST_RIDGES:
        better = _with_next_ridge(counts, exposure, area, largest, structure)
        if better is None:
            break
        structure = better

    smallest = _RESOLVED * np.sqrt(area.sum())
    for mask in [mask for mask in structure.masks.discs if mask.radius > smallest]:
        structure = _without_swell(counts, exposure, structure, mask)
    return structure


def _log_evidence(counts: Floats, exposure: Floats, term: Term, surface: Surface) -> float:
    """Return the log Bayes factor of a term times its surface, against a constant rate."""
    return log_likelihood_ratio(counts, exposure, term.rate) + term.log_occam + surface.log_evidence


def _with_next_ridge(
    counts: Floats, exposure: Floats, area: Floats, largest: float, known: Structure
) -> Structure | None:
    """Add a ridge if it explains the stars better than the `known` masks, and mask anew."""
    model = exposure * known.ridges
    found = _search_beside_masks(counts, model, known.masks)
    if found is None:
        return None
    trial, is_used = found
    ridge = fit_ridge(counts * is_used, model * is_used, trial)

    # What still stands out above the ridge is a cluster in both models, and is left out of both.
    new_masks = mask_clusters(counts, model * ridge.rate, area, largest)
    is_free = ~new_masks.pixels
    counts, exposure, model = counts * is_free, exposure * is_free, model * is_free
    if not np.array_equal(is_used, is_free):
        ridge = fit_ridge(counts, model, trial)

    ridges = known.ridges * ridge.rate
    surface = fit_surface(counts, exposure * ridges)
    with_ridge = _log_evidence(counts, model, ridge, surface)

    clusters = fit_sources(counts, model, known.masks, strict=True)
    under_clusters = fit_surface(counts, model * clusters.rate)
    with_clusters = _log_evidence(counts, model, clusters, under_clusters)

    if with_ridge > with_clusters + _THRESHOLD:
        return Structure(new_masks, ridges, known.n_ridges + 1, surface)
    return None


def _search_beside_masks(
    counts: Floats, exposure: Floats, masks: Masks
) -> tuple[Trial, Bools] | None:
    """Return the best trial for a ridge, and a map of the pixels used; None if there is none.

    A rich cluster would hide a ridge, so the search is repeated without the masks whose likelihood
    ratio exceeds the ridge's. The weaker masks may be pieces of the ridge, so their stars stay in.
    """
    is_used = np.ones(counts.shape, dtype=bool)
    remaining, found = masks.discs, None
    while True:
        trial = search(counts * is_used, exposure * is_used)
        if trial.score > max(_LEAST_SCORE, _ANISOTROPY * trial.typical_score):
            found = trial, is_used

        ridge_score = trial.score - max(trial.typical_score, 0)
        stronger = [mask for mask in remaining if mask.log_likelihood_ratio > ridge_score]
        if not stronger:
            return found
        remaining = [mask for mask in remaining if mask.log_likelihood_ratio <= ridge_score]
        is_used = is_used & ~masks.only(stronger).pixels
        if exposure[~is_used].sum() < _HIDING_SHARE * exposure.sum():
            found = None  # if it was a ridge, it will show without those masks too


def _without_swell(counts: Floats, exposure: Floats, known: Structure, mask: Mask) -> Structure:
    """Remove one mask if the surface alone explains its stars better than a cluster does.

    A surface can take any shape, so the cluster's parameters get the milder penalty. A cluster that
    towers over the field keeps its mask, however badly an ellipse fits it.
    """
    own = known.masks.only([mask])
    others = known.masks.only([other for other in known.masks.discs if other is not mask])
    counts = counts * ~others.pixels
    model = exposure * known.ridges * ~others.pixels

    cluster = fit_sources(counts, model, own, strict=False)
    if not own.pixels.any() or np.quantile(cluster.rate[own.pixels], _CORE_QUANTILE) > TOWERING:
        return known

    under_cluster = fit_surface(counts, model * cluster.rate)
    with_cluster = _log_evidence(counts, model, cluster, under_cluster)
    alone = fit_surface(counts, model)
    if alone.log_evidence > with_cluster + _THRESHOLD:
        return replace(known, masks=others, surface=alone)
    return known
