"""Reference-free recalibration of base-calling thresholds for flowgram sequencers.

The public names are listed in ``__init__.pyi``. Each is imported on first use, so that a program pays only
for the libraries that it needs.
"""

import lazy_loader

from calibrator.version import __version__ as __version__

__getattr__, __dir__, _public_names = lazy_loader.attach_stub(__name__, __file__)
__all__ = sorted([*_public_names, "__version__"])
