"""A MkDocs hook. The site has the repository's layout, so that links work in both."""

from pathlib import Path

from mkdocs.structure.files import File

import localbayes

ROOT = Path(__file__).parent.parent
SOURCES = ["README.md", "LICENSE", "data/*.md", "docs/*.md", "vignettes/*.md", "vignettes/*/*.png"]
FIRST = ["fit", "Results", "results.prediction.Prediction", "results.adequacy.StartTest"]
LAST = ["LocalBayesRegressor", "LocalBayesClassifier"]


def on_files(files, config):
    for file in [file for file in files if file.src_dir == config.docs_dir]:
        files.remove(file)
    for path in (path for pattern in SOURCES for path in sorted(ROOT.glob(pattern))):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    names = dict.fromkeys([*FIRST, *localbayes.__all__, *LAST])
    lines = ["# API reference", *(f"::: localbayes.{name}" for name in names)]
    files.append(File.generated(config, "reference.md", content="\n\n".join(lines)))
    return files
