"""Damages the stored files at random. Run it as `python -m storage.fuzzing SEED CASES` in tests/.

It runs in a process of its own, under a cap on its memory and on the time of each case.
"""

import faulthandler
import io
import json
import random
import resource
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import localbayes as lbr

from .files import FOLDER, members_of, new_rows, packed
from .kinds import CONTEXT

SECONDS, BYTES = 20, 3 * 2**30
SOUND = {"refused", "opened", "opened, and refuses these rows"}
VALUES = [None, True, 0, 1, -1, 2, 7, 499, 10**6, 10**30, 0.5, -1e300, "", "x", [], [[]], {}]
VALUES += [{"float": "nan"}, {"same": 1}, {"omitted": "rows"}, {"constant": 1.0, "length": 10**12}]
# Each is spelt as localbayes itself would store it, or it would be refused for that alone.
UNSAFE = [
    "I(x + __import__('os').getpid())",
    "I(x + eval('1'))",
    "x.__class__",
    "x.to_csv('fuzzed.csv')",
    "I(x + np.load('fuzzed.npy'))",
    "I(x + np.ones(10 ** 12))",
    "I(x + np.linspace(0, 1, 10 ** 12))",
    "I(x * 9 ** 9 ** 9 ** 9)",
    "I(x == 'a' * 10 ** 12)",
    "I([x] * 10 ** 12)",
    "I(x + (1 << 10 ** 12))",
    "pd.cut(x, 10 ** 10)",
    "I(x + round(1, -10 ** 9))",
    "I(x + np.round(x, decimals=10 ** 9))",
    "x.round(10 ** 9)",
    "I(x > pd.Timestamp(0, tz='dateutil/fuzzed'))",
    "I(x > pd.Timestamp(0, tz=x.astype(str).max()))",
]
ABSURD = [
    "I(f'{x:999999999999}')",
    "I([k for k in x])",
    "I((lambda: x)())",
    "bs(x, df=10 ** 9)",
    "poly(x, 10 ** 9)",
    "I(x + np.power(2, 10 ** 30))",
    "I(2 ** (x.astype(int) + 10 ** 30))",
    "(x + u + z + w + t + k + hour)**99999",
    "(" * 5000 + "x" + ")" * 5000,
    " + ".join(["x"] * 20_000),
]


def cut(content, rng):
    return content[: rng.randrange(len(content))]


def flipped(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 3, 20])):
        content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
    return bytes(content)


def _places(node):
    """Each value of a document, as its holder and its key."""
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, dict | list):
            yield from _places(value)


def _rewritten(content, change):
    """With checksums that agree, as one who meant harm would make them."""
    members = members_of(content)
    change(document := json.loads(members["fit.json"]))
    return packed(members | {"fit.json": json.dumps(document).encode()})


def altered_json(content, rng):
    def change(document):
        (holder, key), (other, its_key) = rng.sample(list(_places(document)), 2)
        holder[key] = json.loads(json.dumps(rng.choice([*VALUES, *[other[its_key]] * 10])))
        if rng.random() < 0.1:
            del holder[key]

    return _rewritten(content, change)


def altered_array(content, rng):
    members, stream = members_of(content), io.BytesIO()
    name = rng.choice([name for name in members if name.endswith(".npy")])
    own = np.load(io.BytesIO(members[name]))
    others = [
        own[1:],
        own[::-1],
        own[None],
        own.T,
        own[:0],
        own * 1e9,
        own * np.nan,
        -1 - abs(1 * own),
    ]
    np.save(stream, rng.choice(others))
    return packed(members | {name: stream.getvalue()})


def hostile_formula(content, rng):
    def change(document):
        formula, code = document["formulas"]["formulas"][0], rng.choice(UNSAFE + ABSURD)
        document["formulas"]["modules"].append(["pd", "pandas"])
        if rng.random() < 0.2:
            formula["text"] += f" + {code}"
        else:  # in the place of a variable, and of all that is stored about it
            old = rng.choice(formula["expressions"])["text"]
            formula["text"] = formula["text"].replace(old, code, 1)
            for holder, key in _places(formula):
                holder[key] = code if holder[key] == old else holder[key]

    return _rewritten(content, change)


DAMAGES = [cut, flipped, *[altered_json] * 5, altered_array, altered_array, hostile_formula]


def outcome(path, new):
    """A valid fit gives its bands and its summary."""
    try:
        res = lbr.load(path, CONTEXT)
    except lbr.LocalBayesError as error:
        return "out of memory" if isinstance(error.__cause__, MemoryError) else "refused"
    try:
        res.bands(new), str(res.summary())
    except lbr.LocalBayesError:
        return "opened, and refuses these rows"
    except Exception:
        return f"opened, but {traceback.format_exc(-2)}"
    return "opened"


def run(seed, cases, path):
    files, new, found = sorted(FOLDER.glob("*.lbr")), new_rows(), Counter()
    for case in range(cases):
        rng = random.Random(f"{seed} {case}")
        file, damage = rng.choice(files), rng.choice(DAMAGES)
        path.write_bytes(damage(file.read_bytes(), rng))
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        own = outcome(path, new)
        found[own if own in SOUND else f"case {case}, {file.name}: {own}"] += 1
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps(run(*map(int, sys.argv[1:]), Path(folder) / "fit.lbr")))
