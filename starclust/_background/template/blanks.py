"""Find the value that a map holds where it has no data, if its header does not say.

Maps are often padded with 0 or -999. But a map of extinction may also be cut off at a real 0, and a
map of depth may be constant over whole tiles. What tells padding is its rim: a smooth map runs down
to a real 0, and jumps to a false one.
"""

import numpy as np
from scipy import ndimage

from starclust._base import Floats
from starclust._vocabulary.fills import is_usual_fill

#: A median needs about this many places on the rim.
_FEWEST_JUMPS = 10
#: The runs of one value that are looked at have at least this many pixels, and at most so many
#: values are tested. A map of more plateaus than that is made of tiles. Chosen by judgement.
_SHORTEST_RUN, _MOST_CANDIDATES = 3, 5
#: -999 and its like are padding, whatever their rim, if no other value has a tenth of their size.
_STANDS_ALONE = 10
#: Chosen by judgement: neighbouring values of a rounded map are about equally common.
_FAR_COMMONER = 5
#: Of a larger map, about this many pixels are looked at.
_SAMPLE = 2**19


def undithered(data: np.ndarray, step: float) -> np.ndarray:
    """Return an image with exact zeros again where tile compression spread them over a `step`."""
    if not step:
        return data
    is_zero = ndimage.grey_opening(np.abs(data) <= step / 2, _SHORTEST_RUN + 2, mode="nearest")
    return np.where(is_zero, 0, data)


def image_lines(data: np.ndarray) -> Floats:
    """Return some rows and columns of an image, end to end with NaN between them."""
    stride = max(1, 2 * data.size // _SAMPLE)
    return _joined([data[::stride], data[:, ::stride].T])


def healpix_lines(values: np.ndarray) -> Floats:
    """Return stretches of a HEALPix map. In either order, most pixels adjoin the one before."""
    length = min(len(values), 2**10)
    stretches = values[: len(values) // length * length].reshape(-1, length)
    return _joined([stretches[:: max(1, len(values) // _SAMPLE)]])


def _joined(blocks: list[np.ndarray]) -> Floats:
    """Lay the rows of some arrays (n_lines, length) end to end, with a NaN after each."""
    floats = [block.astype(np.result_type(block.dtype, np.float32)) for block in blocks]
    padded = [np.pad(block, ((0, 0), (0, 1)), constant_values=np.nan) for block in floats]
    return np.concatenate([block.ravel() for block in padded])


def padding_values(lines: Floats) -> list[float]:
    """Return the values that stand for no data, given lines of neighbouring pixels (n,)."""
    lines = np.where(np.isfinite(lines), lines, np.nan)
    found = []
    for value in _repeated_values(lines):
        is_value = lines == value
        others = np.where(is_value, np.nan, lines)
        if not np.isnan(others).all() and _is_padding(value, is_value, others):
            found.append(value)
            lines = others
    return found


def _repeated_values(lines: Floats) -> list[float]:
    """Return the values with the most pixels in runs, and the extremes if they are like -999."""
    runs = np.lib.stride_tricks.sliding_window_view(lines, min(_SHORTEST_RUN, len(lines)))
    values, counts = np.unique(runs[(runs == runs[:, :1]).all(axis=1), 0], return_counts=True)
    commonest = values[np.argsort(-counts)[:_MOST_CANDIDATES]]
    extremes = np.array([np.fmin.reduce(lines), np.fmax.reduce(lines)])
    extremes = extremes[np.isfinite(extremes)]
    return list(dict.fromkeys([*extremes[is_usual_fill(extremes)].tolist(), *commonest.tolist()]))


def _is_padding(value: float, is_value: np.ndarray, others: Floats) -> bool:
    """Whether a value is padding. `others` are the lines with NaN in its place."""
    is_usual = bool(is_usual_fill(np.array([value]))[0])
    if not (is_usual or value in (0, -1)):
        return False
    if is_usual and abs(value) > _STANDS_ALONE * np.nanquantile(np.abs(others), 0.99) > 0:
        return True

    # Along each line, in both directions: two pixels of the value, the rim, and the next pixel in.
    jumps, steps = [], []
    for marks, values in ((is_value, others), (is_value[::-1], others[::-1])):
        rim = 2 + np.flatnonzero(marks[:-3] & marks[1:-2] & np.isfinite(values[2:-1] + values[3:]))
        jumps.append(np.abs(values[rim] - value))
        steps.append(np.abs(values[rim + 1] - values[rim]))
    jump, step = np.concatenate(jumps), np.concatenate(steps)
    if len(jump) < _FEWEST_JUMPS or not np.median(step):  # among tiles, every value jumps
        return False

    # A smooth map is cut off anywhere within a step, so the lower quartile of its jumps is a
    # quarter of the typical step.
    if np.quantile(jump, 0.25) > np.median(step):
        return True

    # Within the range, it is padding if it is far commoner than rounding makes any other value.
    lowest, highest = np.nanquantile(others, [0.01, 0.99])
    commonest = np.unique(others[np.isfinite(others)], return_counts=True)[1].max()
    return bool(lowest < value < highest and is_value.sum() > _FAR_COMMONER * commonest)
