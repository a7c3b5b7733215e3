"""The model fields of Schmeja (2011), by name."""

from dataclasses import replace

from astropy.table import Table

from starclust._base import InputError
from starclust.simulate._clusters import ClusterModel, Doughnut, Elliptical, Fractal, Radial
from starclust.simulate._field import Seed, field

GRADIENT_PREFIX = "gradient_"
GRADIENT_CENTERS = ((0, 0), (-3, 3), (3, -3))


def _radial(alpha: float, n_stars: int) -> Radial:
    """Give the model the outer radius that the paper's tables imply; its text says 1."""
    return Radial(n_stars=n_stars, alpha=alpha, size=(1 - alpha / 2) ** (1 / (2 - alpha)))


_CLUSTERS: dict[str, ClusterModel] = {
    **{f"R0.1_{n}": _radial(0.1, n) for n in (50, 100, 200, 500)},
    **{f"R{alpha}_{n}": _radial(alpha, n) for alpha in (1.0, 1.5) for n in (50, 100, 200)},
    **{f"F1.9_{n}": Fractal(n_stars=n) for n in (100, 200, 500)},
    **{f"E{q}_{n}": Elliptical(n_stars=n, axis_ratio=q) for q in (2, 3) for n in (50, 100, 200)},
    **{f"D{n}": Doughnut(n_stars=n) for n in (100, 200, 500)},
}

#: The names that `model` accepts: the paper's 22 models, then its two gradient fields.
MODELS: tuple[str, ...] = (*_CLUSTERS, "gradient_R1.0_100", "gradient_F1.9_200")


def model(name: str, *, seed: Seed = None) -> Table:
    """Simulate one of the model fields of Schmeja (2011).

    Each is 10 by 10 units with 4,000 field stars and a cluster at (0, 0). The gradient fields
    have two more clusters of the same kind, at (-3, 3) and (3, -3).

    Parameters
    ----------
    name : str
        One of `MODELS`, such as ``"R1.0_100"``. The letter gives the kind: ``R`` for `Radial` with
        its slope, ``F`` for `Fractal` with its dimension, ``E`` for `Elliptical` with its axis
        ratio, or ``D`` for `Doughnut`. The last number is that of the members.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same table.

    Returns
    -------
    astropy.table.Table
        As from `field`, with the name in ``meta["model"]``.

    Examples
    --------
    >>> from starclust import simulate
    >>> simulate.model("gradient_F1.9_200", seed=1).meta["true_counts"]
    [200, 200, 200]
    """
    if name not in MODELS:
        raise InputError(f"There is no model {name!r}. Choose from: {', '.join(MODELS)}.")
    cluster = _CLUSTERS[name.removeprefix(GRADIENT_PREFIX)]
    if name.startswith(GRADIENT_PREFIX):
        clusters = [replace(cluster, center=center) for center in GRADIENT_CENTERS]
        table = field(clusters, gradient=True, seed=seed)
    else:
        table = field(cluster, seed=seed)
    table.meta["model"] = name
    return table
