"""Writes formulas as MathML, which browsers draw with no script and no network."""

from docutils import nodes
from latex2mathml.converter import convert


def _write_inline(translator, node):
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _write_block(translator, node):
    translator.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_write_inline, None), (_write_block, None))
