"""How Sphinx builds the manual."""

import streamot

project, release = "streamot", streamot.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton", "sphinxarg.ext"]
html_theme, html_title, html_show_copyright = "furo", f"streamot {release}", False
# Smart quotes would turn the two hyphens of a flag into a dash.
smartquotes = False
myst_heading_anchors = 3
# In a docstring, a name in backticks links to its entry, and anything else there is shown as code.
default_role = "py:obj"
autodoc_default_options = {
    "members": True,
    # Inherited members are listed, except those of these classes of river and of Python.
    "inherited-members": "Base, Estimator, BaseTransformer, Transformer, DriftDetector, BaseException",
}
autodoc_typehints, autodoc_member_order = "none", "groupwise"
napoleon_use_ivar, napoleon_use_param, napoleon_use_rtype = True, False, False
add_module_names, toc_object_entries_show_parents = False, "hide"
maximum_signature_line_length = 120
copybutton_exclude = ".linenos, .gp, .go"
