"""Which modules belong to an installed package, and which are the user's own."""

import functools
import hashlib
import sys
import sysconfig
from collections import defaultdict
from importlib import metadata
from pathlib import Path

from ..._version import __version__
from ...solvers.registry import SOLVERS, solver_info

THIS_PACKAGE = __name__.partition(".")[0]
_SITE_FOLDERS = ("site-packages", "dist-packages")


def release_of(module_name: object) -> str | None:
    """Return the name and version of the package that installed a module, or None for a user's.

    An editable install is the user's, since its code changes while its version does not.
    """
    if not isinstance(module_name, str) or module_name == "__main__":
        return None
    top = module_name.partition(".")[0]
    if top == THIS_PACKAGE:
        infos = [solver_info(name) for name in sorted(SOLVERS)]
        revisions = [info.revision + info.tol_revision for info in infos if info.is_builtin]
        return f"{top} {__version__} {revisions}"
    folder = _folder_on_path(top) or _folder_on_path(module_name)
    if top in sys.stdlib_module_names and (folder is None or _is_in_standard_library(folder)):
        return "Python {}.{}".format(*sys.version_info)
    if folder is None or not folder.is_dir():
        return None
    if distributions := _distributions(folder, folder.stat().st_mtime_ns).get(top):
        releases = ", ".join(sorted(map(_release, distributions)))
        # A package that was upgraded after its import still runs as the older version.
        return f"{releases} {getattr(sys.modules.get(top), '__version__', '')}"
    return None


def _folder_on_path(module_name: str) -> Path | None:
    """Return the folder from which a module's top-level package was imported, if it has a file."""
    module = sys.modules.get(module_name)
    file = getattr(module, "__dict__", {}).get("__file__")
    if not isinstance(file, str):
        return None
    path = Path(file)
    folders = module_name.count(".") + (path.name.partition(".")[0] == "__init__")
    return path.parents[min(folders, len(path.parents) - 1)]


def _is_in_standard_library(folder: Path) -> bool:
    """A user's own `code.py` or `statistics.py` has the name of a standard module."""
    library = Path(sysconfig.get_path("stdlib"))
    is_inside = folder.is_relative_to(library) and folder.name not in _SITE_FOLDERS
    return is_inside or folder == Path(sys.base_prefix) / "DLLs"


@functools.lru_cache(maxsize=32)
def _distributions(folder: Path, modified: int) -> dict[str, list[metadata.Distribution]]:
    """Return those that put files into `folder`, by top-level module. `modified` keys the cache."""
    by_module = defaultdict(list)
    for distribution in metadata.distributions(path=[str(folder)]):
        files = distribution.read_text("RECORD")
        # Debian installs no RECORD. Elsewhere, metadata without one lie beside editable sources.
        if files is None and folder.name in _SITE_FOLDERS:
            files = distribution.read_text("top_level.txt")
        lines = (files or "").splitlines()
        for top in {line.partition("/")[0].partition(".")[0] for line in lines}:
            by_module[top].append(distribution)
    return by_module


def _release(distribution: metadata.Distribution) -> str:
    about = distribution.metadata
    release = f"{about['Name']} {about['Version']}"
    if distribution.read_text("direct_url.json") is None:
        return release
    # What came from a folder or a repository is often installed again under the same version.
    files = (distribution.read_text("RECORD") or "").splitlines()
    sources = sorted(line for line in files if not line.startswith("..") and "-info/" not in line)
    return f"{release} {hashlib.sha256(repr(sources).encode()).hexdigest()}"
