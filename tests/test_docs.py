"""The manual's links lead somewhere, and its examples run as they stand, but for the port."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text("utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
EXAMPLES = {
    f"{name} {number}": code
    for name, text in PAGES.items()
    if name != "docs/tutorial.md"  # which has a test of its own
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", text, re.S))
}
SOURCES = ["clients", "config", "deploy", "drivers", "examples", "slmserver", "tests"]


def prose(text):
    return re.sub(r"```.*?```", "", text, flags=re.S)


def links(name):
    """Each link of a page into the checkout, as a file and an anchor."""
    for inline, image in re.findall(r'\]\(([^)]+)\)|<img src="([^"]+)"', prose(PAGES[name])):
        path, _, anchor = (inline or image).partition("#")
        if "://" not in path:
            yield ((ROOT / name).parent / path if path else ROOT / name).resolve(), anchor


def anchors(page):
    """The anchors that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.+)", prose(page.read_text("utf-8")), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", PAGES)
def test_every_link_leads_to_a_file_and_a_heading(name):
    broken = [
        f"{file}#{anchor}"
        for file, anchor in links(name)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_every_page_that_the_source_names_exists():
    named = {
        page
        for folder in SOURCES
        for file in (ROOT / folder).rglob("*")
        if file.suffix in {".py", ".toml", ".service", ".ps1", ".cu"}
        for page in re.findall(r"docs/[\w/-]+\.md", file.read_text("utf-8"))
    }
    assert named
    assert named - set(PAGES) == set()


@pytest.mark.slow
@pytest.mark.parametrize("code", EXAMPLES.values(), ids=EXAMPLES)
def test_example(slm_rig, tmp_path, code):
    file = tmp_path / "example.py"
    file.write_text(code.replace("tcp://127.0.0.1:5555", slm_rig.endpoint), "utf-8")
    runner = ["-m", "pytest"] if "def test_" in code else []
    result = subprocess.run([sys.executable, *runner, file], cwd=tmp_path, timeout=300)
    assert result.returncode == 0
    assert bool(slm_rig.slm.frames) == ("127.0.0.1:5555" in code)
