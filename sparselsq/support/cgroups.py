"""The control groups of Linux that limit this process, in version 1 or 2."""

from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def folders(controller: str) -> list[Path]:
    """The folders of this process's groups for a controller such as "memory" or "cpu", and of all groups above them.

    The limits of every one apply. A folder of version 2 lacks the controller's files if it is not enabled there.
    """
    groups = {}
    for line in read(_PROCESS / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    found = []
    for line in read(_PROCESS / "mountinfo").splitlines():
        fields = line.split(" ")
        root, mount, kind, options = fields[3], fields[4], fields[-3], fields[-1]
        if kind in groups and (kind == "cgroup2" or controller in options.split(",")):
            # A container mounts only its own part of the tree, and may still see the group's full name.
            below = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else PurePosixPath()
            found += [Path(mount, group) for group in (below, *below.parents)]
    return found


def read(path: Path) -> str:
    """The text of a file, or nothing if the system does not have it."""
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""
