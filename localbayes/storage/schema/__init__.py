"""Format 1: every kind of record that a file may hold, and what of a fit each one is.

The names in it are the format's, and never change. Where the code comes to hold something in
another way, give the record a `make`, or the field its `@attribute`. A new field or record needs a
new version of the format, and the stored files of every older one must still open.
"""

from __future__ import annotations

from ..records import Schema
from . import curves, families, model, posterior, reading, report, rows, windows

PARTS = (reading, model, families, curves, posterior, windows, rows, report)
SCHEMA = Schema(record for part in PARTS for record in part.RECORDS)
