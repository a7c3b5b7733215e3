"""A *template* is a map of dust or depth that the background may follow.

`reading` and `blanks` make one of the `maps` from a file, `sampling` lays it over a field, and
`fitting` fits the background with it, by way of `response` and `plateaus`.
"""

from starclust._background.template.fitting import fit_template
from starclust._background.template.sampling import Template

__all__ = ["Template", "fit_template"]
