"""The `Study` that every study returns, and its loading from a folder."""

import base64
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...io.atomic import atomic_write
from ...io.tables import Table, read_folder

_DOTS_PER_INCH = 150  # Figures are then sharp on a screen, and small enough to commit.


@dataclass(frozen=True, repr=False)
class Study:
    """A study's tables, by name (`study.curves` or `study.tables["curves"]`), and its settings.

    Attributes:
        tables: each `Table`, by name.
        info: the settings, the versions and the hardware.

    Examples:
        >>> import torchsparse_hb as hb
        >>> study = hb.studies.parameter_map(
        ...     m=20, n=40, alphas=[1, 1.5], betas=[0, 0.5], trials=2, progress=False
        ... )
        >>> sorted(study.tables)
        ['grid', 'trials']
    """

    tables: dict[str, Table]
    info: dict[str, Any]

    def __getattr__(self, name: str) -> Table:
        tables = self.__dict__.get("tables", {})
        if name not in tables:
            raise AttributeError(f"this study has no table {name!r}, only {', '.join(tables)}")
        return tables[name]

    def figures(self) -> dict[str, Any]:
        """Draw the study's matplotlib figures, and return them by file name."""
        from ...plots.studies import draw_study

        return draw_study(self.tables, self.info)

    def save_figures(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write every figure as PNG and PDF, and return the paths."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        paths = []
        for name, figure in self.figures().items():
            for kind in ("png", "pdf"):
                paths.append(Path(folder) / f"{name}.{kind}")
                with atomic_write(paths[-1]) as file:
                    figure.savefig(file, format=kind, dpi=_DOTS_PER_INCH)
        return paths

    def save_latex(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write every table but `trials` as a LaTeX `tabular`, and return the paths."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        paths = []
        for name, table in self.tables.items():
            if table and name != "trials":
                paths.append(Path(folder) / f"{Path(name).name}.tex")
                with atomic_write(paths[-1]) as file:
                    file.write(table.to_latex().encode())
        return paths

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {len(table)} rows" for name, table in self.tables.items())
        return f"Study({self.info['study']}; {sizes})"

    def _repr_html_(self) -> str:
        html = ""
        for figure in self.figures().values():
            png = base64.b64encode(figure._repr_png_()).decode()
            html += f'<img src="data:image/png;base64,{png}">'
        main_table = next(iter(self.tables.values()))
        return html + main_table._repr_html_()


def load(folder: str | os.PathLike[str]) -> Study:
    """Read the tables that a study wrote to its `out` folder.

    Args:
        folder: that folder.

    Returns:
        The `Study`.

    Examples:
        >>> import torchsparse_hb as hb
        >>> _ = hb.studies.parameter_map(m=10, n=20, trials=1, out="run", progress=False)
        >>> hb.studies.load("run").info["study"]
        'parameter-map'
    """
    return Study(*read_folder(Path(folder)))
