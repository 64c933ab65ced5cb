"""The manual's site. Its sources are the README, docs/ and notebooks/, so links work in both."""

import logging
import re
import shutil
from pathlib import Path
from typing import Any

import bayes_netid

logging.getLogger("arviz").setLevel(logging.WARNING)
logging.getLogger("pytensor").setLevel(logging.WARNING)

project, release = "bayes-netid", bayes_netid.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/**.rst", "notebooks/*.ipynb"]

html_theme, html_title, html_show_copyright = "furo", f"{project} {release}", False
html_static_path, html_css_files = ["static"], ["manual.css"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them

add_module_names = False
autodoc_typehints = "none"  # the docstrings say it in words
autodoc_default_options = {"members": True, "inherited-members": "object, Mapping, tuple"}
default_role = "py:obj"
maximum_signature_line_length = 100
napoleon_use_ivar, napoleon_use_param, napoleon_use_rtype = True, False, False
toc_object_entries_show_parents = "hide"


def with_contents(app: Any, name: str, source: list[str]) -> None:
    """Make the sidebar from the README's lists of pages, and put the reference under the API."""
    if name == "docs/api":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n\nreference/*\n```\n"
    if name != root_doc:
        return
    manual = source[0].partition("\n## The manual\n")[2].partition("\n## ")[0]
    for caption, body in re.findall(r"^### (.*)\n((?s:.*?))(?=^### |\Z)", manual, re.M):
        pages = "\n".join(re.findall(r"^(?:\||-) \[.*?\]\((.*?)\.\w+\)", body, re.M))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def without_constructor(
    app: Any, what: str, name: str, item: Any, options: Any, signature: str, returns: str
) -> tuple[str, None] | None:
    """Show no constructor for the classes that users only receive."""
    is_made_by_users = name.rpartition(".")[2] in (
        "MISO",
        "MIMO",
        "Process",
        "Parameters",
        "EMStep",
        "NUTS",
        "StableSpline",
    )
    return ("", None) if what == "class" and not is_made_by_users else None


def add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.connect("source-read", with_contents)
    app.connect("autodoc-process-signature", without_constructor)
    app.connect("build-finished", add_index)
