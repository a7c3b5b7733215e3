"""One isochrone, and the number of stars along it."""

from dataclasses import dataclass, replace

import numpy as np

from starclust._base import Bools, Floats
from starclust._models.mass_function import number_below

#: Without masses, the number of stars grows by this many dex a magnitude, as on a giant branch
#: (by judgement).
_DEX_PER_MAGNITUDE = 0.3
#: Along an isochrone stars grow brighter, but for short hooks and the helium flash. So fading by
#: more than this many magnitudes from one row to the next is a jump to another stage
#: (by judgement).
_JUMP = 1.5


@dataclass(frozen=True)
class Isochrone:
    """Stars of one age and metallicity, in the order of their evolution.

    Attributes
    ----------
    magnitudes : array of shape (n_rows, n_bands)
        Absolute magnitudes.
    masses : array of shape (n_rows,), or None
        Initial masses in solar masses, if they are known.
    log_age, metallicity : float
        log10 of the age in years, and [M/H]; NaN if unknown.
    """

    magnitudes: Floats
    masses: Floats | None
    log_age: float
    metallicity: float

    @property
    def jumps(self) -> Bools:
        """Whether each step between two rows skips to another stage, with no stars on the way."""
        # In some band, that is: the tip of the giant branch is faint in the blue already.
        steps = np.diff(self.magnitudes, axis=0).max(axis=1)
        # A coarse table that runs from bright to faint has long steps throughout.
        return steps > max(_JUMP, 3 * np.median(np.abs(steps)))

    def curve(self) -> Floats:
        """Return `magnitudes` with a row of NaN at each jump, for drawing."""
        return np.insert(self.magnitudes, np.flatnonzero(self.jumps) + 1, np.nan, axis=0)

    def resample(self, lengths: Floats) -> tuple["Isochrone", Floats]:
        """Cut the isochrone into pieces of about unit length.

        Parameters
        ----------
        lengths : array of shape (n_rows - 1,)
            The length of each step between rows, in whatever measure suits the caller.

        Returns
        -------
        middles : Isochrone
            With a row for the middle of each piece.
        n_stars : array of shape (n_pieces,)
            The number of stars in each piece, on the scale of `number_below`.
        """
        if self.masses is None:
            per_step = lengths * 10 ** (_DEX_PER_MAGNITUDE * self.magnitudes[1:, 0])
        else:
            per_step = np.abs(np.diff(number_below(self.masses)))
        stars_before = np.append(0, np.cumsum(per_step * ~self.jumps))

        # The small addition keeps the path rising where two rows are the same.
        path = np.append(0, np.cumsum(lengths + 1e-9))
        edges = np.linspace(0, path[-1], int(path[-1]) + 2)
        middles = (edges[1:] + edges[:-1]) / 2
        magnitudes = np.column_stack([np.interp(middles, path, band) for band in self.magnitudes.T])
        masses = None if self.masses is None else np.interp(middles, path, self.masses)
        n_stars = np.diff(np.interp(edges, path, stars_before))
        return replace(self, magnitudes=magnitudes, masses=masses), n_stars
