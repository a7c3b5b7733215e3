"""The default method: a scan over sizes and shapes, with a calibrated false-alarm probability.

The scan says whether there is anything, and a hierarchy of peaks says how many things there are.
`finder` runs the steps, which are, in order:

pyramid
    Bin the counts and the background at every resolution.
scan, windows, false_alarms
    Find the discs and ellipses that hold more stars than chance would put there.
peaks, merge_tree, parents
    Find the peaks of the smoothed excess at every width, and choose among them.
clumps
    Fit a Gaussian to each peak, and join those that overlap.
outline, profiles
    Draw a boundary around each clump.
spikes, plateaus
    Flag what looks like the work of an instrument.

`hierarchy` leads from the scan to the outlines, and `subclusters` applies the same peaks and clumps
to the stars of one cluster. docs/algorithms/multiscale.rst gives the equations.

The form of each rule is statistical. The thresholds that decide between splitting and joining were
set by judgement, on simulated pairs and fractals and on the real fields of the benchmarks.
"""

from starclust._finders.multiscale.finder import Multiscale
from starclust._finders.multiscale.subclusters import Subcluster, find_subclusters

__all__ = ["Multiscale", "Subcluster", "find_subclusters"]
