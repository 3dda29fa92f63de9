"""Sphinx's settings. The site has the repository's layout, so that links work in both."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

from localbayes import __version__

project = html_title = "localbayes"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
include_patterns = ["index.md", "CONTRIBUTING.md", "data/*.md", "docs/*.md", "vignettes/*.md"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = myst_dmath_allow_space = False  # "$5 to $9" is money
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only, since docstrings quote Python's strings

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
napoleon_google_docstring = False
# These keep together the names that a docstring describes together, as in "low, high : float".
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False
html_math_renderer = "mathml"
copybutton_exclude = ".gp, .go"


def setup(app):
    """Write formulas as MathML, which a browser shows with no script and no network."""

    def visit(writer, node):
        writer.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
        raise nodes.SkipNode

    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
