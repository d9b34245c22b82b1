"""Join studies, without their trials: `python -m benchmarks.manual.collect OUT DIR...`."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchsparse_hb.io.tables import write_folder
from torchsparse_hb.studies import Study, Table, load


def joined(parts: Sequence[Study]) -> Study:
    """One study from several that agree on every setting that they share."""
    settings: dict[str, Any] = {}
    for part in parts:
        for name, value in part.info["settings"].items():
            if settings.setdefault(name, value) != value:
                raise ValueError(f"the studies differ in {name}: {settings[name]} and {value}")
    names = [name for name in parts[0].tables if name != "trials"]
    info = parts[0].info | {
        "settings": settings,
        "compute_seconds": round(sum(part.info["compute_seconds"] for part in parts), 1),
        "tables": {name: parts[0].info["tables"][name] for name in names},
    }
    for key in ("hardware", "timed_on"):
        info[key] = sorted({machine for part in parts for machine in part.info[key]})
    return Study({n: Table(row for part in parts for row in part.tables[n]) for n in names}, info)


def main(out: Path, *folders: Path) -> None:
    if (out / "trials.csv").exists():
        raise ValueError(f"{out} is the folder of a run; choose another")
    study = joined([load(folder) for folder in folders])
    out.mkdir(parents=True, exist_ok=True)
    write_folder(out, study.tables, study.info)
    for name, figure in study.figures().items():
        figure.savefig(out / f"{name}.png", dpi=110)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
