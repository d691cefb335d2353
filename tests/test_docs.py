"""The docs stay true: their Python runs, their commands parse, and their links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from streamclust.cli import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name
    )


@pages_with("python")
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "example"})


@pages_with("(?:sh|cron|ini)")
def test_commands_parse(page):
    text = "\n".join(blocks(page, "(?:sh|cron|ini)")).replace("\\\n", " ")
    for command in re.findall(r"(?:^|bin/)streamclust ([^>|\n]*)", text, re.MULTILINE):
        assert build_parser().parse_args(shlex.split(command, comments=True)).run


def test_the_readme_transcript_is_what_the_commands_print(tmp_path):
    (transcript,) = blocks(ROOT / "README.md", "console")
    (tmp_path / "demo").mkdir()
    subprocess.run(
        [sys.executable, "-m", "bench.shop", tmp_path / "demo/shop.duckdb"], cwd=ROOT, check=True
    )
    for step in transcript.replace("\\\n", " ").split("$ ")[1:]:
        command, _, shown = step.partition("\n")
        done = subprocess.run(
            [sys.executable, "-m", *shlex.split(command)],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            check=True,
        )
        assert shown.strip() == done.stdout.strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()
