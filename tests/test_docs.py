import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = ("automatic", "extending", "how-to", "knowledge-graphs", "losses", "pictures", "series", "tables")


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in PAGES)])
def test_a_pages_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))
    assert "assert " in code
    exec(code, {})
