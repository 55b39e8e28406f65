"""Whether this process can use gRPC, which does not survive a fork once it has been used."""

import ctypes
import os
import sys
from weakref import WeakSet

_users: WeakSet[object] = WeakSet()
_used = False
_inherited = False


def note_use(user: object) -> None:
    """Call with whatever holds a channel, a call or a server."""
    global _used
    _used = True
    _users.add(user)


def is_inherited() -> bool:
    """Whether gRPC here is a copy of a parent's, with none of its threads and with locks that they may hold."""
    return _inherited


def _after_fork() -> None:
    global _inherited
    _inherited = _used
    # Their destructors would close the parent's connections, or wait for its threads, so they must never run here.
    for user in _users:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(user))


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_after_fork)
