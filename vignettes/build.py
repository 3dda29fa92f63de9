"""Run the Python blocks of the vignettes and the manual, and write their output and figures back.

Given numbers of vignettes or names of pages, as in `build.py 3 10 results`, it builds only those.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("vignettes/*.md"))]
# A block of code, with whatever an earlier build put after it.
BLOCK = re.compile(
    r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?(?:\n!\[[^\n]*\]\(figures/[^\n]*\)\n)*",
    re.DOTALL,
)


def build(page, folder):
    """The page's text with fresh output. Figures are saved in `folder`.

    A figure keeps the description that the page gives it, and a new one is named by its axes.
    """
    names, figures = {}, []

    def run(match):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed):
            exec(compile(match[1], str(page), "exec"), names)
        text = f"```python\n{match[1]}```\n"
        if printed.getvalue():
            text += f"\n```text\n{printed.getvalue()}```\n"
        described = iter(re.findall(r"^!\[(.*)\]\(figures/", match[0], re.MULTILINE))
        for number in plt.get_fignums():
            figure, name = plt.figure(number), f"{page.stem}-{len(figures) + 1}.png"
            figures.append(name)
            figure.savefig(folder / name, dpi=90)
            first = figure.axes[0]
            words = next(described, f"{first.get_ylabel()} against {first.get_xlabel()}")
            text += f"\n![{words}](figures/{name})\n"
        plt.close("all")
        return text

    return BLOCK.sub(run, page.read_text(encoding="utf-8"))


def rewrite(page):
    """Build a page in place. Its figures get 256 colours, which makes the files far smaller."""
    folder, pattern = page.parent / "figures", f"{page.stem}-[0-9]*.png"
    folder.mkdir(exist_ok=True)
    for old in folder.glob(pattern):
        old.unlink()
    page.write_text(build(page, folder), encoding="utf-8")
    for path in folder.glob(pattern):
        image = Image.open(path).convert("RGB")
        image.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)


if __name__ == "__main__":
    plt.switch_backend("agg")
    known = {
        page.stem.split("-")[0] if page.stem[0].isdigit() else page.stem: page for page in PAGES
    }
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"No page {', '.join(sorted(unknown))}. The pages are {', '.join(known)}.")
    for name in sys.argv[1:] or known:
        rewrite(known[name])
        print("built", known[name].name)
