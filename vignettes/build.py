"""Run the Python blocks of every vignette, and write their output and figures back into it.

Given their numbers, as in `build.py 3 10`, it builds only those.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).parent
# A block of code, with whatever an earlier build put after it.
BLOCK = re.compile(
    r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?(?:\n!\[[^\n]*\]\(figures/[^\n]*\)\n)*",
    re.DOTALL,
)


def build(page, folder):
    """The page's text with fresh output. Figures are saved in `folder`."""
    names, figures = {}, []

    def run(match):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed):
            exec(compile(match[1], str(page), "exec"), names)
        text = f"```python\n{match[1]}```\n"
        if printed.getvalue():
            text += f"\n```text\n{printed.getvalue()}```\n"
        for number in plt.get_fignums():
            figure, name = plt.figure(number), f"{page.stem}-{len(figures) + 1}.png"
            figures.append(name)
            figure.savefig(folder / name, dpi=90)
            first = figure.axes[0]
            text += f"\n![{first.get_ylabel()} against {first.get_xlabel()}](figures/{name})\n"
        plt.close("all")
        return text

    return BLOCK.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    plt.switch_backend("agg")
    (HERE / "figures").mkdir(exist_ok=True)
    for number in sys.argv[1:] or ["*"]:
        for old in HERE.glob(f"figures/{number}-*.png"):
            old.unlink()
        for page in sorted(HERE.glob(f"{number}-*.md")):
            page.write_text(build(page, HERE / "figures"), encoding="utf-8")
            print("built", page.name)
