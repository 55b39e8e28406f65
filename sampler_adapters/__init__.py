"""Samplers that feed the monitor.

The names in `__all__`, which `__init__.pyi` lists, are the public API, as are those that a subpackage lists. Each is
imported when it is first used.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
