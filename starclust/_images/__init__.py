"""Find the stars in an image."""

from starclust._images.image import Picture, load_image
from starclust._images.recognition import is_image

__all__ = ["Picture", "is_image", "load_image"]
