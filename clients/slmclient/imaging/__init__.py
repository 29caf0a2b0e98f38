"""From fluorescence images to the traps that hold an atom. See docs/how-to/read-atoms.md."""

from slmclient.errors import ImageError, OrientationError
from slmclient.imaging.detector import Detector
from slmclient.imaging.files import read_image, read_images
from slmclient.imaging.fitting import fit_detector

__all__ = [
    "Detector",
    "ImageError",
    "OrientationError",
    "fit_detector",
    "read_image",
    "read_images",
]
