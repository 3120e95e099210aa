"""Python-Markdown extension that converts LaTeX to MathML, which browsers render without scripts.

The syntax is that of git hosts: $`x`$ inline, and a fenced block with the language `math`.
"""

import html
import re
from typing import override

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

# Matched in the rendered HTML: as code, the LaTeX is protected from Markdown's inline syntax.
_BLOCK_EQUATION = re.compile(r'(?s)<pre class="equation"><code>(.*?)</code></pre>')
_INLINE_EQUATION = re.compile(r"\$<code>(.*?)</code>\$")
_LATEX_COMMAND = re.compile(r"\\[A-Za-z]+")


def convert_to_mathml(latex: str, display: str) -> str:
    """Convert `latex` to MathML. Raise ValueError if it has an unknown command."""
    mathml = convert(latex, display=display)
    # latex2mathml copies an unknown command to its output instead of raising.
    if unknown_command := _LATEX_COMMAND.search(mathml):
        raise ValueError(f"Unknown LaTeX command {unknown_command[0]} in equation: {latex}")
    return mathml


class EquationPostprocessor(Postprocessor):
    """Replace the code elements that contain equations with MathML."""

    @override
    def run(self, text: str) -> str:
        """Convert the block and inline equations in the HTML `text`."""

        def convert_block(match: re.Match[str]) -> str:
            mathml = convert_to_mathml(html.unescape(match[1]), "block")
            return f'<div class="equation">{mathml}</div>'

        def convert_inline(match: re.Match[str]) -> str:
            return convert_to_mathml(html.unescape(match[1]), "inline")

        return _INLINE_EQUATION.sub(convert_inline, _BLOCK_EQUATION.sub(convert_block, text))


class EquationExtension(Extension):
    """Requires the `math` custom fence that zensical.toml defines."""

    @override
    def extendMarkdown(self, md: Markdown) -> None:
        """Register the postprocessor last, after fenced blocks are restored to the HTML."""
        md.postprocessors.register(EquationPostprocessor(md), "equations", priority=0)
