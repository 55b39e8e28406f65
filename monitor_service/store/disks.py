"""Where a SQLite file lies."""

from pathlib import PurePath

import psutil

_NETWORK = (
    "nfs",
    "cifs",
    "smb",
    "afs",
    "afpfs",
    "lustre",
    "gpfs",
    "beegfs",
    "ceph",
    "glusterfs",
    "panfs",
    "sshfs",
    "9p",
)


def file_uri(path: PurePath, mode: str) -> str:
    """For an absolute path. SQLite refuses a host in a URI, so that of a Windows share goes into the path.

    >>> from pathlib import PureWindowsPath
    >>> file_uri(PureWindowsPath("//lab/share/my runs.db"), "ro"), file_uri(PureWindowsPath("C:/runs.db"), "ro")
    ('file:////lab/share/my%20runs.db?mode=ro', 'file:///C:/runs.db?mode=ro')
    """
    place = path.as_uri().removeprefix("file://")
    return f"file://{'' if place.startswith('/') else '//'}{place}?mode={mode}"


def network_file_system(path: PurePath) -> str | None:
    """The kind of network file system that an absolute path lies on, if it does."""
    if path.drive.startswith("\\\\"):
        return "a Windows share"
    try:
        mounts = [mount for mount in psutil.disk_partitions(all=True) if path.is_relative_to(mount.mountpoint)]
    except OSError:
        return None
    # Of two mounts at one place, the later hides the earlier.
    mount = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    if mount is None:
        return None
    is_remote = mount.fstype.lower().removeprefix("fuse.").startswith(_NETWORK) or "remote" in mount.opts.split(",")
    return mount.fstype if is_remote else None
