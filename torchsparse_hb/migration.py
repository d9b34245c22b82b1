"""The old names of classes that saved objects refer to. A pickle finds a class by its module.

Each class brings the state of an old object up to date in its own `__setstate__`.
"""

import sys
from types import ModuleType

from .solvers.settings import Settings
from .solvers.stepwise.path import Path

_OLD_MODULES: dict[str, list[type]] = {"solvers.path": [Path], "solvers.arguments": [Settings]}


def register_old_names() -> None:
    for old, classes in _OLD_MODULES.items():
        name = f"{__package__}.{old}"
        module = sys.modules.setdefault(name, ModuleType(name))
        for moved in classes:
            setattr(module, moved.__name__, moved)
