"""Makes the sidebar from the lists of links in index.md, so that the page stays plain Markdown."""

import re


def _add_sidebar(app, page, source):
    if page != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        heading = section.partition("\n")[0]
        pages = re.findall(r"^- \[[^\]]+\]\(([\w/-]+)\.md\)", section, re.MULTILINE)
        if pages:
            lines = ["```{toctree}", ":hidden:", f":caption: {heading}", *pages, "```"]
            source[0] += "\n" + "\n".join(lines) + "\n"


def setup(app):
    app.connect("source-read", _add_sidebar)
