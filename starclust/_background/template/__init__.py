"""Maps of dust or depth that the background may follow: reading, sampling and fitting them."""

from starclust._background.template.fitting import fit_template
from starclust._background.template.sampling import Template

__all__ = ["Template", "fit_template"]
