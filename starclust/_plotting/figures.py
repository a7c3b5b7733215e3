"""Making, showing and saving figures."""

from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager, patheffects
from matplotlib.figure import Figure

#: Enough for print at the width of a journal page.
_DPI = 200
#: More stars than this cannot be told apart on a page.
MOST_STARS = 30_000
#: Keeps a label legible over stars and maps.
HALO = [patheffects.withStroke(linewidth=2, foreground="white")]


class _Figure(Figure):
    def _repr_mimebundle_(self, **_: Any) -> None:
        """Keep a notebook from showing the figure twice: as a value, and as pyplot's."""
        if self.canvas.manager is not None and "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)


def new_figure(width: float, height: float, layout: Any = "constrained") -> Figure:
    """Return a figure of this size in inches, of which pyplot knows nothing."""
    return _Figure(figsize=(width, height), layout=layout)


def placed(
    figure: Figure, left: float, bottom: float, width: float, height: float
) -> tuple[float, float, float, float]:
    """Convert a rectangle in inches to the fractions of a figure by which axes are placed."""
    across, up = figure.get_size_inches()
    return left / across, bottom / up, width / across, height / up


def shown(figure: Figure) -> Figure:
    """Hand a figure to pyplot, so that it appears in a notebook or with ``pyplot.show()``."""
    from matplotlib import pyplot

    factory: Any = lambda **_: figure  # noqa: E731
    return pyplot.figure(FigureClass=factory)


def save(figure: Figure, path: Path, software: str) -> None:
    """Write a figure as a PNG file, whose metadata name the program."""
    metadata = {"Software": software}
    figure.savefig(
        path, format="png", dpi=_DPI, metadata=metadata, pil_kwargs={"compress_level": 3}
    )


def escaped(text: object) -> str:
    """Return a user's text on one line, safe from mathtext and from gaps in the font."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return "".join(
        c if c.isprintable() and font.get_char_index(ord(c)) else ascii(c)[1:-1]
        for c in " ".join(str(text).split())
    ).replace("$", r"\$")
