"""MkDocs hooks, which add the reference and the stored notebooks to the site."""

import re
import runpy
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

_ROOT = Path(__file__).parents[1]
_REFERENCE = runpy.run_path(str(_ROOT / "tools/reference.py"))  # hooks are not in a package


def on_files(files: Any, config: Any) -> None:
    pages: dict[str, str | bytes] = {}
    for page, title in _REFERENCE["PAGES"].items():
        entries = "".join(f"\n::: {name}\n" for name in _REFERENCE["public"](page))
        module = f"torchsparse_hb.{page}".rstrip(".")
        pages[f"reference/{page or 'index'}.md"] = (
            f"# {title}\n\nThese are in `{module}`.\n{entries}"
        )
    for path in sorted(_ROOT.glob("notebooks/*.ipynb")):
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        pages[f"notebooks/{path.stem}.md"] = text
        pages |= {f"notebooks/{name}": image for name, image in resources["outputs"].items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The pages link to the notebooks' own files, so that they also read well in a repository."""
    return re.sub(r"\]\(\.\./notebooks/(\w+)\.ipynb\)", r"](notebooks/\1.md)", markdown)
