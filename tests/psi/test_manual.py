import re
from pathlib import Path

import pytest

EXAMPLES = re.findall(
    r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/psi.md").read_text("utf-8"), re.S
)


@pytest.mark.parametrize("number", [0, 1, 2])
def test_the_manuals_examples_pass_their_own_assertions(number, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(EXAMPLES) == 3 and "assert " in EXAMPLES[number]
    exec(EXAMPLES[number], {})
