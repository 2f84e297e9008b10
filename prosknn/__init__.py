"""Batch k-NN classification that stops each query once its label has settled.

The names in `__init__.pyi` are the public interface; every submodule is private. They load on first use,
so that `import prosknn` and the command line start quickly.
"""

import lazy_loader

from prosknn.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
