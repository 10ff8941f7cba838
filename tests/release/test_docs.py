"""Run every page's examples in an empty folder, in page order."""

import contextlib
import io
import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)")


def commands(block):
    """Each jaxtag command of a shell block, and the file that takes its output."""
    for line in block.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True) if line.startswith("jaxtag ") else []
        if ">" in words:
            yield words[1:-2], words[-1]
        elif words:
            yield words[1:], None


def runs_something(page):
    blocks = FENCED.findall(page.read_text("utf-8"))
    return any(kind == "python" or (kind == "sh" and any(commands(text))) for kind, text in blocks)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name != "README.md"))
        for page in PAGES
        if runs_something(page) and page.name != "tutorial.md"  # test_tutorial.py runs that
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    namespace, printed = {"__name__": "__main__"}, ""
    for language, text in FENCED.findall(page.read_text("utf-8")):
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(text, page.name, "exec"), namespace)
            printed = output.getvalue()
        elif language == "sh":
            for arguments, file in commands(text):
                done = cli(*arguments)
                assert done.code == 0, f"jaxtag {shlex.join(arguments)}\n{done.err}"
                if file:
                    Path(file).write_text(done.out, "utf-8")
        elif language == "output":
            assert printed.split() == text.split()
        elif named := re.match(r"# ([\w-]+\.(?:toml|csv))\n", text):
            body = text if language == "toml" else text[named.end() :]
            Path(named[1]).write_text(body, "utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in LINK.findall(FENCED.sub("", page.read_text("utf-8"))):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    listed = {ROOT / file for file, _ in LINK.findall(PAGES[0].read_text("utf-8"))}
    assert set(PAGES[1:]) <= listed


def test_the_manual_stays_short():
    assert sum(len(page.read_text("utf-8").split()) for page in PAGES[1:]) < 32_000
