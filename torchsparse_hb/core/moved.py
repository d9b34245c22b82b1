"""Import paths of earlier releases."""

import sys
from types import ModuleType


def keep_importable(package: str, *modules: ModuleType) -> None:
    """Let `package.NAME` go on naming each of `modules`, which now live deeper."""
    for module in modules:
        name = module.__name__.rpartition(".")[2]
        sys.modules[f"{package}.{name}"] = module
        setattr(sys.modules[package], name, module)
