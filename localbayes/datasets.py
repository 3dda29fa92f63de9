"""Real tables for examples. Their sources and terms are in the README beside them."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from .errors import check_choice

__all__ = ["load", "names"]

# Inside the package in a wheel, and beside it in a checkout.
_HERE = Path(__file__).parent
_FOLDER = _HERE / "data" if (_HERE / "data").is_dir() else _HERE.parent / "data"


def names() -> list[str]:
    """The names of the bundled tables.

    Returns
    -------
    list of str

    Examples
    --------
    >>> import localbayes as lbr
    >>> "nile" in lbr.datasets.names()
    True
    """
    return sorted(path.stem for path in _FOLDER.glob("*.csv"))


def load(name: str) -> pd.DataFrame:
    """A fresh copy of a bundled table.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import localbayes as lbr
    >>> lbr.datasets.load("coal").shape
    (112, 2)
    """
    table = pd.read_csv(_FOLDER / f"{check_choice('The table', name, names())}.csv")
    return table.assign(date=pd.to_datetime(table["date"])) if "date" in table else table
