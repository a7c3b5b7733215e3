"""Find the stars in an image."""

from starclust._images.chips import is_image
from starclust._images.image import Picture, load_image

__all__ = ["Picture", "is_image", "load_image"]
