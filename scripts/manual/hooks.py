"""What MkDocs needs for pages that are written to be read as plain Markdown too."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

# A formula as the extension arithmatex leaves it: a span within a line, or a div of its own.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
MATH_BLOCK = re.compile(r"```math\n(.*?)```", re.DOTALL)
# The converter writes these as variables, which get no space around them.
OPERATORS = {
    "<mi>&#x0007E;</mi>": "<mo>&#x0223C;</mo>",
    "<mi>&#x000B1;</mi>": "<mo>&#x000B1;</mo>",
    "<mi>log</mi>": '<mo lspace="0.1em" rspace="0.17em">log</mo>',
    "<mi>exp</mi>": '<mo lspace="0.1em" rspace="0.17em">exp</mo>',
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README as the home page, with the files that it links to."""
    root = Path(config.docs_dir).parent
    home = (root / "README.md").read_text().replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.txt)")
    files.append(File.generated(config, "index.md", content=home))
    files.append(File.generated(config, "LICENSE.txt", content=(root / "LICENSE").read_text()))
    files.append(File.generated(config, "CITATION.cff", content=(root / "CITATION.cff").read_text()))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Turn each `math` block into a displayed formula."""
    return MATH_BLOCK.sub(r"$$\n\1$$", markdown)


def on_page_content(content: str, **_: object) -> str:
    """Turn the formulas into MathML, which browsers draw with no script."""
    return FORMULA.sub(_render_formula, content)


def _render_formula(formula: re.Match[str]) -> str:
    tag, latex = formula[1], html.unescape(formula[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if "\\" in mathml:
        raise PluginError(f"the formula {latex.strip()} has a command that is not known")
    for variable, operator in OPERATORS.items():
        mathml = mathml.replace(variable, operator)
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'
