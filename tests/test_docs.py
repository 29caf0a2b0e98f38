"""The Python examples in the docs run as they stand, but for the port."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    f"{page.name} {number}": code
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if page.name != "tutorial.md"  # which has a test of its own
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
}


@pytest.mark.slow
@pytest.mark.parametrize("code", EXAMPLES.values(), ids=EXAMPLES)
def test_example(slm_rig, tmp_path, code):
    file = tmp_path / "example.py"
    file.write_text(code.replace("tcp://127.0.0.1:5555", slm_rig.endpoint), "utf-8")
    runner = ["-m", "pytest"] if "def test_" in code else []
    result = subprocess.run([sys.executable, *runner, file], cwd=tmp_path, timeout=300)
    assert result.returncode == 0
    assert bool(slm_rig.slm.frames) == ("127.0.0.1:5555" in code)
