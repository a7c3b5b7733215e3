"""Proper motions, parallaxes and radial velocities: their columns, units, frame and errors."""

from starclust._catalog.astrometry.choosing import (
    ASTROMETRY,
    Columns,
    find_astrometry,
    require_motions,
)
from starclust._catalog.astrometry.reading import (
    Astrometry,
    read_astrometry,
    read_radial_velocity,
    recorded_astrometry,
    simulated_astrometry,
)

__all__ = [
    "ASTROMETRY",
    "Astrometry",
    "Columns",
    "find_astrometry",
    "read_astrometry",
    "read_radial_velocity",
    "recorded_astrometry",
    "require_motions",
    "simulated_astrometry",
]
