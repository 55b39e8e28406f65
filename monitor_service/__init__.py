"""Tells a quantum Gibbs sampler when to stop.

The names in `__all__`, which `__init__.pyi` lists, are the public API. The modules behind them may move. Each is
imported when it is first used, so the rule can be had without gRPC, and a command starts at once.
"""

import os

import lazy_loader

# gRPC's own handlers for a fork crash some children, even those that never call it, and it reads this as it is
# imported. A forked client goes through `client/connection.py`'s relay instead.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
