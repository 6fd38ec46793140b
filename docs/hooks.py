"""Hooks for MkDocs. The pages also read well in the repository, where the README and the notebooks lie outside."""

import logging
import pathlib
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import badag_jax
from badag_jax import estimators, experiments, penalties, theory

ROOT = pathlib.Path(__file__).parent.parent
log = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        files.append(File.generated(config, f"notebooks/{notebook.name}", abs_src_path=str(notebook)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Formulas become MathML, which browsers render without a script or a download."""
    markdown = markdown.replace("](../README.md", "](index.md").replace("](../notebooks/", "](notebooks/")
    return re.sub(
        r"```math\n(.*?)\n```", lambda found: f"<div>{convert(found[1], display='block')}</div>", markdown, flags=re.S
    )


def on_post_build(config: Any) -> None:
    """A warning fails the strict build."""
    built = "".join(page.read_text(encoding="utf-8") for page in pathlib.Path(config.site_dir).glob("reference/*.html"))
    for module in (badag_jax, estimators, experiments, penalties, theory):
        for name in set(module.__all__) - {"penalties"}:
            if f'id="{module.__name__}.{name}"' not in built:
                log.warning("The reference lacks %s.%s.", module.__name__, name)
