"""Sphinx settings."""

import ordcat

project = "ordcat"
release = ordcat.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
html_static_path = ["_static"]
html_show_copyright = False
html_theme_options = {"page_width": "1150px", "body_max_width": "none"}
autodoc_typehints = "none"
numpydoc_show_class_members = False


def skip_foreign(app, what, name, member, skip, options):
    """Leave what is inherited unchanged to the manual of its own library."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    owner = getattr(function, "__module__", None) or ""
    return True if not owner.startswith("ordcat") else None


def setup(app):
    app.connect("autodoc-skip-member", skip_foreign)
