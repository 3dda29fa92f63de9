"""The stored files of format 1, and what each predicted when it was saved.

They stand for the files that users have, so none is ever written again. For a new kind of fit,
`python -m storage.files` in tests/ adds those that are lacking.
"""

import hashlib
import io
import json
import warnings
import zipfile
from pathlib import Path

import pandas as pd

from .kinds import KINDS, NEW, fitted

FOLDER = Path(__file__).parent / "format-1"
ALSO_WITHOUT_ROWS = ("sum", "groups", "effects", "cox", "lms", "ordinal")
LARGE = ("volume", "dask")  # which are stored only without their rows
STORED = {f"{name}.lbr": (name, True) for name in KINDS if name not in LARGE}
STORED |= {f"{name}-no-rows.lbr": (name, False) for name in (*ALSO_WITHOUT_ROWS, *LARGE)}


def new_rows():
    new = pd.read_csv(FOLDER / "new.csv")
    return new.assign(day=pd.to_datetime(new.day, utc=True).dt.tz_convert("Europe/Oslo"))


def predictions(res):
    """The bands of the whole model and of each term, and the coefficients."""
    new, terms = new_rows(), {"model": None} | {term: term for term in res.terms.index}
    found = {name: res.bands(new, term=term) for name, term in terms.items()}
    found = {name: own.select_dtypes(float).to_dict("list") for name, own in found.items()}
    return found | {"params": {"mean": list(res.params), "mean_se": list(res.bse)}}


def members_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist() if name != "SHA256SUMS"}


def packed(members, checksums=None):
    """A file, by default with the right checksums."""
    each = sorted((checksums or members).items())
    lines = "".join(f"{hashlib.sha256(own).hexdigest()}  {name}\n" for name, own in each)
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in (members | {"SHA256SUMS": lines}).items():
            archive.writestr(name, content)
    return stream.getvalue()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if not (FOLDER / "new.csv").exists():
        NEW.to_csv(FOLDER / "new.csv", index=False)
    for file, (name, data) in STORED.items():
        if not (FOLDER / file).exists():
            (res := fitted(name)).save(FOLDER / file, data=data)
            if not (FOLDER / f"{name}.json").exists():
                (FOLDER / f"{name}.json").write_text(json.dumps(predictions(res)) + "\n")
