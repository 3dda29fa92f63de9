"""Write the two tables of format.md from the code that they describe."""

import re
from pathlib import Path

from localbayes.storage import allowed
from localbayes.storage.schema import PARTS

PAGE = Path(__file__).parent / "format.md"


def names(found):
    return ", ".join(f"`{name}`" for name in sorted(found, key=lambda n: (n.lower(), n)))


def expressions():
    rows = {"By name": allowed.FUNCTIONS, "`contr.`": allowed.CONTRASTS}
    rows |= {f"From `{module}`": own for module, own in allowed.MODULES.items()}
    rows |= {"Of a column's `.dt`": allowed.FIELDS}
    rows |= {"Methods of a column, its `.dt` or its `.str`": allowed.METHODS}
    lines = (f"| {where} | {names(own)} |\n" for where, own in rows.items())
    return "| Where | Names |\n|---|---|\n" + "".join(lines)


def field(own):
    shape = f"({','.join(own.shape)})" if own.shape else ""
    return f"`{own.name}{shape}: {own.type}`{'†' * own.of_rows}".replace("|", "\\|")


def records():
    text = "| Record | Meaning | Fields |\n|---|---|---|\n"
    for record in (record for part in PARTS for record in part.RECORDS):
        name = f"`{record.name}`" + (f" ({record.group})" if record.group else "")
        text += f"| {name} | {record.about} | {', '.join(map(field, record.fields))} |\n"
    return text


def with_tables(text):
    """Each takes the place of the table that has its header."""
    for table in (expressions(), records()):
        header = re.escape(table.partition("\n")[0])
        text = re.sub(rf"{header}\n(\|.*\n)*", lambda _, new=table: new, text)
    return text


if __name__ == "__main__":
    PAGE.write_text(with_tables(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
