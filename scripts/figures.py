"""Draw the manual's pictures: python scripts/figures.py [PAGE.md ...]

A Python block that is followed by ``![...](images/NAME.png)`` draws that picture. A page's blocks
run in order, so each picture comes from the code printed above it.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib import pyplot
from PIL import Image

DOCS = Path(__file__).resolve().parents[1] / "docs"
BLOCK = re.compile(
    r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\((images/[\w-]+\.png)\))?", re.M | re.S
)


def draw(page):
    blocks, namespace = BLOCK.findall(page.read_text(encoding="utf-8")), {"__name__": "__main__"}
    while blocks and not blocks[-1][1]:
        blocks.pop()
    for code, picture in blocks:
        with contextlib.redirect_stdout(io.StringIO()):
            exec(compile(code, str(page), "exec"), namespace)
        if picture:
            if not pyplot.get_fignums():
                raise SystemExit(f"{page.name}: the block above {picture} draws nothing.")
            save(DOCS / picture)
        pyplot.close("all")


def save(path):
    """Write the current figure with a palette, which makes it about a third of the size."""
    pyplot.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    image = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    image.save(path, optimize=True)
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    matplotlib.use("Agg")
    matplotlib.rcParams["figure.figsize"] = 6.4, 3.8
    pages = [Path(name).resolve() for name in sys.argv[1:]] or sorted(DOCS.glob("*.md"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in pages:
            draw(page)
