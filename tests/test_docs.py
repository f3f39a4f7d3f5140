"""Every Python block of the manual runs, and prints what is shown. A page has one namespace."""

import inspect
import re
import textwrap
from pathlib import Path

import pytest
from matplotlib import pyplot

import recurx as rx

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^ *```python\b[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
#: A text block that follows an example, or the example's picture, shows what it prints.
OUTPUT = re.compile(r"^```\n\n(?:!\[[^\n]*\n\n)?```text\n(.*?)^```", re.MULTILINE | re.DOTALL)


def unprinted(text, printed):
    lines = {" ".join(line.split()) for line in printed.splitlines()} | {"", "..."}
    shown = [line for block in OUTPUT.findall(text) for line in block.splitlines()]
    return [line for line in shown if " ".join(line.split()) not in lines]


def run_page(page):
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Leading blank lines make a traceback point at the page's own line.
        source = "\n" * text.count("\n", 0, block.start(1)) + textwrap.dedent(block[1])
        exec(compile(source, str(page), "exec"), namespace)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_page_runs(page, tmp_path, monkeypatch, capsys):
    if page.name == "files.md":
        pytest.importorskip("pyreadstat", reason="it comes with the test extra")
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("Agg")
    run_page(page)
    pyplot.close("all")
    assert unprinted(page.read_text(encoding="utf-8"), capsys.readouterr().out) == []


def test_no_page_is_long():
    lengths = {page.name: len(page.read_text(encoding="utf-8").splitlines()) for page in PAGES}
    assert {name: lines for name, lines in lengths.items() if lines > 350} == {}


def test_no_example_escapes_the_run():
    """Any other fence, such as ``py``, would hide an example from `test_page_runs`."""
    for page in PAGES:
        fences = re.findall(r"^ *```(\w+)", page.read_text(encoding="utf-8"), re.MULTILINE)
        assert set(fences) <= {"python", "sh", "text", "cython", "r"}, page.name


@pytest.mark.parametrize("page", ["index.md", "from-r.md"])
def test_the_page_leads_to_every_call(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    calls = [name for name in rx.__all__ if inspect.isfunction(getattr(rx, name))]
    assert [name for name in calls if not re.search(rf"`{name}\b", text)] == []


def test_every_picture_exists():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    shown = set(re.findall(r"\((?:docs/)?images/([^)]+)\)", text))
    assert shown and shown <= {path.name for path in ROOT.glob("docs/images/*")}


def test_stale_output_is_found():
    page = "```python\nprint(x)\n```\n\n![x](x.png)\n\n```text\nx  0.31\ny  0.5\n```\n"
    assert unprinted(page, "x 0.31\ny 0.6\n") == ["y  0.5"]


def test_a_broken_block_fails_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n```sh\nls -l\n```\n- Item\n  ```python\n  1 / x\n  ```")
    with pytest.raises(ZeroDivisionError) as failure:
        run_page(page)
    assert failure.traceback[-1].lineno + 1 == 9
