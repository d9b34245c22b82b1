"""Make an environment with the oldest versions that pyproject.toml admits: `oldest.py FOLDER`.

That includes the extras. Python, torch, NumPy and SciPy come from conda-forge, whose CPU build of
torch is small.
"""

import re
import subprocess
import sys
from pathlib import Path

_FROM_CONDA = {
    "python": "python={}",
    "torch": "pytorch={}.*=cpu_generic*",
    "numpy": "numpy={}",
    "scipy": "scipy={}",
}
_FOR_THE_TESTS = [
    "pytest",
    "pytest-xdist",
    "hypothesis",
    "pyyaml",
    "pandas",
    "scikit-image",
    "pylops",
    "xlsxwriter",
]


def floors() -> dict[str, str]:
    """Of Python, the dependencies, and the extras before `dev`. Python 3.10 has no `tomllib`."""
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = text.partition("[project]")[2].partition("\ndev = ")[0]
    requirements = re.findall(r'"([\w\[\]-]*)>=([\d.]+)"', project)
    return {name or "python": least for name, least in requirements}


def main(folder: str) -> None:
    least = floors()
    binaries = [spec.format(least[name]) for name, spec in _FROM_CONDA.items()]
    create = ["micromamba", "create", "-y", "-q", "-p", Path(folder).resolve(), "-c", "conda-forge"]
    subprocess.run([*map(str, create), "pip", *binaries], check=True)
    pins = [f"{name}=={version}.*" for name, version in least.items() if name != "python"]
    pip = [f"{folder}/bin/python", "-m", "pip", "install", "-q", "--no-compile"]
    subprocess.run([*pip, *pins, *_FOR_THE_TESTS], check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
