"""Sphinx's settings. The pages are plain Markdown, so that they read as well in the repository."""

import re
from typing import Any

project = "gibbs-monitor"
html_title = project
html_theme = "furo"
html_show_copyright = False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["**/*.ipynb"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "signature"
autodoc_default_options = {"members": True, "exclude-members": "model_config, model_post_init"}
napoleon_use_ivar = True
python_maximum_signature_line_length = 100
python_use_unqualified_type_names = True


def _add_sidebar(app: Any, page: str, source: list[str]) -> None:
    """The front page's own lists of links are the table of contents."""
    if page != "index":
        return
    for section in re.split(r"(?m)^## ", source[0])[1:]:
        if pages := re.findall(r"\]\(([\w/-]+)\.md\)", section):
            title = section.partition("\n")[0]
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n" + "\n".join(pages) + "\n```\n"


def _tidy_docstring(app: Any, kind: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    """The page introduces the modules itself. A bar is a ket or an absolute value, and never a substitution."""
    if kind == "module":
        lines.clear()
    lines[:] = [line if line.startswith(">>>") else line.replace("|", r"\|") for line in lines]


def setup(app: Any) -> None:
    app.connect("source-read", _add_sidebar)
    app.connect("autodoc-process-docstring", _tidy_docstring)
