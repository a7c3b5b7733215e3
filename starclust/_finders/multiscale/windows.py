"""The discs and ellipses of the scan, and the search for their peaks on one level."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from starclust._background.tails import deviance_root, significance
from starclust._base import Bools, Floats, Ints
from starclust._geometry.windows import WindowSums, ellipse, local_maxima
from starclust._parallel.threads import map_threads

#: Window radii, in the pixels of a level. The first level adds smaller ones, and has discs only.
_RADII = (4.0, 5.04, 6.35)
_FIRST_RADII = (1.2, 1.7, 2.3, 3.1, *_RADII)
#: Axis ratios and angles.
_SHAPES = (
    (1.0, 0.0),
    *((2.0, np.pi * k / 4) for k in range(4)),
    *((3.2, np.pi * (k + 0.5) / 8) for k in range(8)),
)
FEWEST_STARS = 5
_WORTH_THREADS = 80_000


@dataclass(frozen=True)
class Window:
    """An ellipse with the area of a disc of `radius`, found on a `level` of the pyramid.

    `kernel` is its radius in pixels, its axis ratio and its angle.
    """

    level: int
    kernel: tuple[float, float, float]
    center: Floats
    radius: float
    scatter: float
    sigma: float
    false_alarm: float
    excess: float

    @property
    def reach(self) -> float:
        """The semi-major axis."""
        return float(self.radius * np.sqrt(self.kernel[1]))


kernel_mask = cache(ellipse)


@dataclass(frozen=True)
class Peaks:
    """The rows and columns where one `kernel` peaks, with its `sigma`, `excess` and `scatter`."""

    kernel: tuple[float, float, float]
    pixels: tuple[Ints, Ints]
    sigma: Floats
    excess: Floats
    scatter: Floats


def best_windows(
    maps: Floats, scatter: Callable[[float], Floats], first: bool, floor: float
) -> list[Peaks]:
    """Return the peaks above `floor` sigma on one level.

    At each radius, only the best shape at a local maximum counts. `maps` are the counts, their
    expectation and its error. `scatter` gives a map of the field's fractional variance, for a
    radius in pixels.
    """
    shapes = _SHAPES[:1] if first else _SHAPES
    reach = len(kernel_mask(_RADII[-1], *shapes[-1])) // 2
    sums, observed = WindowSums(maps[:2], reach), maps[1] > 0
    errors = WindowSums(maps[2:], reach) if maps[2].any() else None

    def search(radius: float) -> list[Peaks]:
        kernels = [(radius, *shape) for shape in shapes]
        # The fractional error of the background is smooth, so the disc's serves every shape.
        error = errors(kernel_mask(*kernels[0]))[0] if errors else None
        return list(_peaks(sums, kernels, observed, scatter(radius), error, floor))

    run = map_threads if observed.size > _WORTH_THREADS else map
    return [peaks for found in run(search, window_radii(first)) for peaks in found]


def _peaks(
    sums: WindowSums,
    kernels: list[tuple[float, float, float]],
    observed: Bools,
    scatter: Floats,
    error: Floats | None,
    floor: float,
) -> Iterator[Peaks]:
    hopes = []
    for k, kernel in enumerate(kernels):
        n, mu = sums(kernel_mask(*kernel))
        if k == 0:
            in_disc = mu
        # The Gaussian form overstates a significance, so it can rule out but not rule in.
        squared = n - mu
        squared *= np.abs(squared)
        hopeful = squared > np.float32(floor**2 + _handicap(kernel[1])) * mu
        at = np.flatnonzero(hopeful & (n > FEWEST_STARS - 0.5) & observed)
        if len(at):
            index = np.divmod(at, observed.shape[1])
            variance = scatter[index]
            if error is not None:
                variance += (error[index] / np.maximum(in_disc[index], np.float32(1e-9))) ** 2
            hopes.append([at, np.full(len(at), k), n[index].round(), mu[index], variance])
    if not hopes:
        return
    values = np.concatenate(hopes, axis=1)
    (at, which), (n, mu, spread) = values[:2].astype(int), values[2:]
    handicap = np.array([_handicap(kernel[1]) for kernel in kernels])[which]
    rough = _less(deviance_root(n - 0.5, mu, spread), handicap)
    best = np.zeros(observed.shape)
    np.maximum.at(best.ravel(), at, rough)
    is_peak = np.zeros(observed.shape, dtype=bool)
    is_peak[local_maxima(best, floor - 0.3)] = True
    kept = np.flatnonzero(is_peak.ravel()[at] & (rough == best.ravel()[at]))
    sigma = _less(significance(n[kept], mu[kept], spread[kept]), handicap[kept])
    for k in np.unique(which[kept][sigma > floor]):
        chosen = (which[kept] == k) & (sigma > floor)
        pixels = np.divmod(at[kept][chosen], observed.shape[1])
        yield Peaks(kernels[k], pixels, sigma[chosen], (n - mu)[kept][chosen], scatter[pixels])


@cache
def _handicap(axis_ratio: float) -> float:
    """Return what a window loses in sigma squared for the angles that its shape is tried at.

    Each axis ratio has an equal share of the false alarms, divided among its angles. A tail
    probability that is n times as large lowers sigma squared by 2 ln n.
    """
    return 2 * float(np.log(sum(ratio == axis_ratio for ratio, _ in _SHAPES)))


def _less(sigma: Floats, handicap: float | Floats) -> Floats:
    return np.sqrt(np.maximum(sigma * np.abs(sigma) - handicap, 0))


def window_sigma(kernel: tuple[float, ...], n: Floats, mean: Floats, variance: Floats) -> Floats:
    """Return the significance of a count in a window, less its shape's handicap."""
    return _less(significance(n, mean, variance), _handicap(kernel[1]))


def window_radii(first: bool) -> tuple[float, ...]:
    """Return the radii, in pixels, that are scanned on the first level or on any other."""
    return _FIRST_RADII if first else _RADII
