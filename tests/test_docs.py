"""The manual: its examples run, and its generated pages are those of today's code."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf

from manual import hooks, reference
from planted import planted
from test_distributed import ENVIRONMENT, TORCHRUN, write_parts
from test_public_names import exported

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```(python|sh)\n(.*?)```", re.DOTALL)
PAGES = [path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if EXAMPLE.search(path.read_text())]
# These install the project, or run these tests.
NOT_RUN = ("pip", "scripts/test")


def as_case(page):
    return pytest.param(page, id=page.stem, marks=[] if page.stem == "README" else [pytest.mark.slow])


def write_the_readers_files():
    """Those that an example takes for granted."""
    matrix = planted(shape=(30, 5), seen=0.8).array
    readings = pd.DataFrame(matrix, pd.Index([f"s{row}" for row in range(30)], name="site"), list("abcde"))
    readings.to_csv("readings.csv")
    readings.to_excel("readings.xlsx")
    Path("ask.csv").write_text("site,column\ns3,b\n")
    np.save("matrix.npy", matrix)
    write_parts(Path("parts"), planted())


def run_command(line, run):
    program, *arguments = shlex.split(line, comments=True)
    if program in ("tensorcomp", "scripts/run"):
        run(*arguments, reporting=True)
    elif program == "torchrun":
        subprocess.run([sys.executable, *TORCHRUN, *arguments], env=ENVIRONMENT, timeout=200, check=True)
    else:
        assert program in NOT_RUN


@pytest.mark.parametrize("page", list(map(as_case, PAGES)))
def test_a_pages_examples_run_and_their_assertions_hold(page, run):
    write_the_readers_files()
    examples = EXAMPLE.findall(page.read_text())
    programs = [code for language, code in examples if language == "python"]
    assert not programs or "assert " in "".join(programs)
    names = {}
    for language, code in examples:
        if language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                run_command(line, run)


@pytest.mark.parametrize("path", reference.PAGES, ids=lambda path: path.stem)
def test_a_reference_page_is_up_to_date(path):
    assert path.read_text() == reference.PAGES[path](), "run scripts/docs"


def test_the_api_reference_has_every_public_name():
    sections = {section.partition("\n")[0]: section for section in reference.render_api().split("\n### tc.")}
    for name in exported():
        owner, _, member = name.rpartition(".")
        assert name in sections or f"`{member}" in sections[owner]


def test_each_section_of_a_docstring_becomes_markdown():
    def example(a, b, c):
        """Give ||x||_* of `a_`.

        Args:
            a, b: the first two,
                on two lines.
            c: such as {"key": 1}.

        An afterword.

        Returns:
            A number: a_*,
            on two lines.

        Raises:
            ValueError: if a <b,
                or worse.

        Example:
            >>> 2 *3 <7
            True

            >>> _ = 1

            Then, x_*:

            >>> pass
        """

    example.__module__ = "tensorcomp"
    assert reference.render_docstring(example).split("\n\n") == [
        r"Give ||x||\_\* of `a_`.",
        "An afterword.",
        '- `a`, `b`: the first two, on two lines.\n- `c`: such as {"key": 1}.',
        r"*Returns:* A number: a\_\*, on two lines.",
        "*Raises:*",
        r"- `ValueError`: if a \<b, or worse.",
        "```pycon\n>>> 2 *3 <7\nTrue",
        ">>> _ = 1\n```",
        r"Then, x\_\*:",
        "```pycon\n>>> pass\n```",
    ]


def test_the_api_reference_has_no_raw_section_and_no_example_outside_a_block():
    prose = re.sub(r"```.*?```", "", reference.render_api(), flags=re.DOTALL)
    assert re.findall(r"^(?:[A-Z]\w+:$| *>>> ).*", prose, re.MULTILINE) == []


def test_a_formula_becomes_mathml_and_a_mistyped_one_is_refused():
    assert "<msub><mi>x</mi><mi>i</mi></msub>" in hooks.on_page_content(r'<span class="arithmatex">\(x_i\)</span>')
    assert "<mo>&#x0223C;</mo>" in hooks.on_page_content(r'<span class="arithmatex">\(x \sim y\)</span>')
    with pytest.raises(hooks.PluginError, match="lamda"):
        hooks.on_page_content(r'<div class="arithmatex">\[\lamda\]</div>')


def test_the_citation_agrees_with_the_package():
    citation = OmegaConf.load(ROOT / "CITATION.cff")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for field in ("version", "license", "authors"):
        assert citation[field] == project[field]
