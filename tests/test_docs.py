"""The docs stay true: their Python runs, their commands parse, and their links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from streamclust.cli import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(
    r"^ *(?P<fence>```+|~~~+) *(?P<language>\w*).*\n(?P<code>(?:.*\n)*?) *(?P=fence) *$",
    re.MULTILINE,
)
INDENTED = re.compile(r"(?<=\n\n)(?: {4}.*\n)+")
#: At the start of a line, or after a prompt, a path, a variable, a pipe or an opening quote.
COMMAND = re.compile(r"""(?<![^\s/=("])streamclust +(?!import |as )(.*)""")


def fenced(text, language=None):
    found = [m for m in FENCED.finditer(text) if language in (None, m["language"])]
    return [textwrap.dedent(m["code"]) for m in found]


def blocks(page, language):
    return fenced(page.read_text(), language)


def commands(text):
    """The arguments of each command in a code block of any kind, fenced or only indented."""
    for block in [*fenced(text), *INDENTED.findall(FENCED.sub("", text))]:
        # A command goes on after a backslash, or in Python in the next line's string.
        joined = re.sub(r'\\\n|(?<= )"\n *"', " ", block)
        for step in re.split(r"\n|&&|\|\||[|;]\s|(?:^|\s)#.*", joined):
            if found := COMMAND.search(step):
                in_string = step[: found.start()].endswith('"')
                words = found[1].rpartition('"')[0] if in_string else found[1]
                yield shlex.split(re.split(r"\s\d?>", words)[0])


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name
    )


@pages_with("python")
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "example"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse(page):
    for arguments in commands(page.read_text()):
        assert build_parser().parse_args(arguments).run


def test_commands_are_found_wherever_they_stand():
    page = """Prose on streamclust is no command.

    streamclust status indented

1. In a list:

   ```sh
   A=1 streamclust status first && streamclust status \\
       second | less  # streamclust in a comment
   ```

~~~
$ /opt/bin/streamclust status third >>log 2>&1
~~~

```py
import streamclust as sc
run(
    "streamclust status "
    "fourth"
)
```
"""
    names = ("first", "second", "third", "fourth", "indented")
    assert list(commands(page)) == [["status", name] for name in names]


def replay(page, folder):
    """Run each command of the page's transcripts in a shell. `...` stands for any lines."""
    setup = 'python() { "$PYTHON" "$@"; }; streamclust() { python -m streamclust "$@"; }; '
    environment = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    transcript = "".join(blocks(page, "console")).replace("\\\n", " ")
    for step in re.split(r"^\$ ", transcript, flags=re.MULTILINE)[1:]:
        command, _, shown = step.partition("\n")
        shell = ["bash", "-c", setup + command]
        done = subprocess.run(shell, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        pattern = "(?:.*\n)*".join(map(re.escape, shown.split("...\n")))
        assert re.fullmatch(pattern, done.stdout), f"$ {command}\n{done.stdout}"


def test_the_readme_transcript_is_what_the_commands_print(tmp_path):
    (tmp_path / "demo").mkdir()
    subprocess.run(
        [sys.executable, "-m", "bench.shop", tmp_path / "demo/shop.duckdb"], cwd=ROOT, check=True
    )
    replay(ROOT / "README.md", tmp_path)


def test_the_tutorial_is_what_the_commands_print(tmp_path):
    page = ROOT / "docs/tutorial.md"
    replay(page, tmp_path)
    report = (tmp_path / "orders.html").read_text()
    assert all(text in report for text in ("Why people shop", "Barbecue", "revenue, total"))
    # The line for cron is the command that was just run.
    [nightly] = commands(f"```\n{blocks(page, 'cron')[0]}```\n")
    assert list(commands(page.read_text())).count(nightly) == 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()
