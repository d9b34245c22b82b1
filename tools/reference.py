"""The public interface, from which the manual's reference is made."""

import importlib
from typing import Any

# By module, under `torchsparse_hb`: the title of its page.
PAGES = {
    "": "Solvers and results",
    "operators": "Operators",
    "priors": "Priors",
    "nn": "Torch modules",
    "sklearn": "scikit-learn estimators",
    "studies": "Studies",
    "theory": "Theory",
    "plots": "Plots",
    "native": "The compiled kernel",
    "solvers": "Writing a solver",
}


def public(page: str) -> dict[str, Any]:
    """The functions and then the classes of a module, by their full names."""
    module = importlib.import_module(f"torchsparse_hb.{page}".rstrip("."))
    names = sorted(module.__all__, key=lambda name: name[0].isupper())
    found = {f"{module.__name__}.{name}": getattr(module, name) for name in names}
    return {name: member for name, member in found.items() if callable(member)}
