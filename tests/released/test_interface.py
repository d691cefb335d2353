"""What a release offered is still there. Later ones may add to it, but demand nothing more.

interface.json lists facts by subject. At a release, run this file with STREAMCLUST_RECORD=1 to
take in the additions; the record is rewritten only if all that it held is still true.
"""

import argparse
import dataclasses
import inspect
import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamclust as sc
import streamclust.sklearn
from streamclust.cli import build_parser
from tests.jobs import grouped_table, keyed_baskets, parquet

RECORD = Path(__file__).with_name("interface.json")
#: The constructors of the other classes are private.
CONSTRUCTED = {
    "Batch", "CategoricalClustering", "Clope", "ForwardSearch", "Job", "MinCEntropy", "Source",
    "Subcad",
}  # fmt: skip
PROTOCOLS = {"__enter__", "__exit__", "__getitem__", "__iter__", "__len__", "_repr_html_"}
JSON_TYPES = {dict: "object", list: "list", str: "text", type(None): "null"}
WIDE = grouped_table(200)


def parameters(function):
    """`#1 a` is the second by position, and `a` alone is keyword-only."""
    listed = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, each in enumerate(listed):
        if each.kind is each.VAR_KEYWORD:
            continue  # the tests below pass these
        name = each.name if each.kind is each.KEYWORD_ONLY else f"#{place} {each.name}"
        yield name + " /" * (each.kind is each.POSITIONAL_ONLY)
        yield (
            f"needs {each.name}" if each.default is each.empty else f"{each.name}={each.default!r}"
        )


def is_ours(cls):
    return cls.__module__.partition(".")[0] == "streamclust"


def class_view(name, cls):
    members = {member for base in filter(is_ours, cls.__mro__) for member in vars(base)}
    if dataclasses.is_dataclass(cls):
        members |= {field.name for field in dataclasses.fields(cls)}
    bases = [base.__name__ for base in cls.__mro__[1:-1]]
    kept = {*sc.__all__, "Exception", "ValueError", "Sequence", "BaseEstimator", "ClusterMixin"}
    facts = [f"extends {base}" for base in bases if base in kept]
    if issubclass(cls, Exception):
        facts.append(f"exit_status={cls.exit_status}")
    if issubclass(cls, sc.Method) and cls is not sc.Method:
        facts.append(f"name={cls.name!r}")
    if cls is sc.Cursor:
        facts += [f"needs {member}" for member in sorted(cls.__abstractmethods__)]
    if name in CONSTRUCTED:
        yield f"{name}()", parameters(cls)
    for member in sorted(members):
        if member in PROTOCOLS:
            facts.append(member)
        elif not member.startswith("_"):
            # A field and a property are the same to a caller.
            value = getattr(cls, member, None)
            if inspect.isfunction(value) or inspect.ismethod(value):
                yield f"{name}.{member}()", parameters(value)
            else:
                facts.append(member)
    yield name, facts


def python_view():
    for module in (sc, streamclust.sklearn):
        yield module.__name__, module.__all__
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value):
                yield from class_view(name, value)
            elif callable(value):
                yield f"{name}()", parameters(value)
    estimator = streamclust.sklearn.CategoricalClustering(2).fit(WIDE.to_pandas())
    yield "CategoricalClustering, fitted", sorted(n for n in vars(estimator) if n.endswith("_"))


def command_view(parser):
    facts, positionals = [], 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from command_view(command)
            continue
        if action.option_strings:
            name = max(action.option_strings, key=len)
            repeats = isinstance(action, argparse._AppendAction)
            facts += [name + " VALUE" * (action.nargs != 0)] + [f"{name} repeats"] * repeats
            facts += [f"{flag} is {name}" for flag in action.option_strings if flag != name]
        else:
            name, positionals = f"#{positionals}", positionals + 1
            facts.append(name)
        facts += [f"{name} {choice}" for choice in action.choices or ()]
        facts += [f"needs {name}"] * action.required
    yield f"$ {parser.prog}", facts


def fields(value, path=""):
    """The path and type of everything in a JSON value. Cluster numbers as keys become `*`."""
    if path:
        yield f"{path}: {JSON_TYPES.get(type(value), type(value).__name__)}"
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from fields(inner, f"{path}.{'*' if key.isdigit() else key}".lstrip("."))
    elif isinstance(value, list):
        for inner in value:
            yield from fields(inner, f"{path}[]")


def columns(table):
    return [f"#{place} {field.name}: {field.type}" for place, field in enumerate(table.schema)]


def numbers():
    rng = np.random.default_rng(0)
    x, y, z = rng.normal(size=(3, 200)) + 8 * rng.integers(2, size=200)
    return pa.table({"x": x, "y": y, "z": z, "total": x + 2 * y})


def output_view(cli):
    def printed(line, status=0, part=None):
        outcome = cli(*line.split(), "--json")
        assert outcome.status == status, outcome.err
        return fields({part: outcome.json[part]} if part else outcome.json)

    odd = {f"c{j}": ["z"] for j in range(12)} | {"id": [-1], "segment": [0]}
    between = {f"c{j}": ["a" if j < 8 else "b"] for j in range(12)} | {"id": [-2], "segment": [0]}
    strays = [pa.table(row).select(WIDE.column_names) for row in (odd, between)]
    parquet(Path("strays.parquet"), pa.concat_tables([WIDE, *strays]))
    parquet(Path("wide.parquet"), WIDE)
    parquet(Path("numbers.parquet"), numbers())
    parquet(Path("baskets.parquet"), keyed_baskets(200))
    wide = "fit wide.parquet --key id --exclude segment --job"
    baskets = "fit baskets.parquet --key id --item items -r 1.5 --job"

    yield "fit --json", printed(f"{wide} wide --output labels.parquet")
    yield "status --json", printed("status wide")
    yield "describe --json, wide", printed("describe wide")
    yield "describe --json --compare", printed("describe wide --compare segment", part="comparison")
    for name, line in {
        "clope": f"{wide} clope --method clope -k auto",
        "subcad": f"{wide} subcad --method subcad --max-clusters 6",
        "unlike": "fit wide.parquet --key id --unlike segment -k 2 --job unlike",
        "gaussian": "fit numbers.parquet --kernel gaussian -k 2 --job gaussian",
        "forward": f"{wide.replace('wide', 'strays')} forward --method forward --starts 50",
        "baskets": f"{baskets} baskets",
    }.items():
        yield f"fit --json, {name}", printed(line, part="details")
    for name in ("baskets", "gaussian", "forward"):
        yield f"describe --json, {name}", printed(f"describe {name}")

    yield "fit --json, paused", printed(f"{baskets} paused --time-limit 0", 75)
    sc.Job.open("paused").scan()
    yield "status --json, paused", printed("status paused")
    old = keyed_baskets(200)
    new = keyed_baskets(50, first=200, seed=1, segments=1)
    kept = old.filter(old["segment"].to_numpy() > 0)
    parquet(Path("baskets.parquet"), pa.concat_tables([kept, new]))
    assert cli(*f"{baskets} baskets".split()).status == 0
    yield "status --json, refreshed", printed("status baskets")

    search = "correlations numbers.parquet --job search"
    yield "correlations --json, paused", printed(f"{search} --time-limit 0", 75)
    yield "status --json, paused correlations", printed("status search")
    yield "correlations --json", printed(search)
    yield "status --json, correlations", printed("status search")

    assert cli("predict", "wide", "wide.parquet", "--output", "predicted.parquet").status == 0
    job, keyless = sc.Job.open("wide"), sc.Job.open("gaussian")
    yield "fit --output", columns(pq.read_table("labels.parquet"))
    yield "predict --output", columns(pq.read_table("predicted.parquet"))
    yield "labels", columns(job.labels())
    yield "labels, no key", columns(keyless.labels())
    yield "predictions", columns(job.model.predict(WIDE))
    yield "predictions, no key", columns(keyless.model.predict(numbers()))
    yield "Clustering.to_arrow", columns(sc.cluster(WIDE, sc.Clope(1.5), key="id").to_arrow())
    description = job.describe(compare="segment")
    for table in ("clusters", "items", "columns", "typical", "comparison"):
        yield f"Description.to_arrow, {table}", columns(description.to_arrow(table))


def view_of(*parts):
    return {subject: list(dict.fromkeys(facts)) for part in parts for subject, facts in part}


def breaks(record, view):
    found = [f"{subject} is gone" for subject in record if subject not in view]
    for subject in filter(view.__contains__, record):
        before, now = record[subject], view[subject]
        lost = [fact for fact in before if fact not in now and not fact.startswith("needs ")]
        demanded = [fact for fact in now if fact not in before and fact.startswith("needs ")]
        found += [f"{subject} lost {fact}" for fact in lost]
        found += [f"{subject} now {fact}" for fact in demanded]
    return found


def as_text(view):
    """JSON with several facts to a line."""
    entries = []
    for subject, facts in view.items():
        lines = [f" {json.dumps(subject)}: ["]
        for fact in map(json.dumps, facts):
            if len(lines[-1]) + len(fact) > 97:
                lines.append("   ")
            lines[-1] += f"{fact}, "
        entries.append("\n".join(map(str.rstrip, lines)).removesuffix(",") + "]")
    return "{\n" + ",\n".join(entries) + "\n}\n"


def test_all_that_was_released_is_still_there(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    view = view_of(python_view(), command_view(build_parser()), output_view(cli))
    assert breaks(json.loads(RECORD.read_text()), view) == []
    if os.environ.get("STREAMCLUST_RECORD"):
        RECORD.write_text(as_text(view))


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (lambda a, b=1, d=3, *, c=2, e=4: 0, []),
        (lambda a=0, b=1, *, c=2: 0, []),
        (lambda a, b=1: 0, ["f lost c", "f lost c=2"]),
        (lambda a, b=5, *, c=2: 0, ["f lost b=1"]),
        (lambda a, d=3, b=1, *, c=2: 0, ["f lost #1 b"]),
        (lambda a, *, b=1, c=2: 0, ["f lost #1 b"]),
        (lambda a, /, b=1, *, c=2: 0, ["f lost #0 a"]),
        (lambda a, b=1, *, c=2, d: 0, ["f now needs d"]),
    ],
)
def test_a_signature_may_only_grow(later, expected):
    record = view_of([("f", parameters(lambda a, b=1, *, c=2: 0))])
    assert breaks(record, view_of([("f", parameters(later))])) == expected


def test_a_lost_name_or_a_changed_field_is_noticed():
    record = view_of([("f", []), ("json", fields({"scans": [{"moved": 1}], "warnings": []}))])
    view = view_of([("json", fields({"scans": [{"moved": "1", "more": 2}], "warnings": ["new"]}))])
    assert breaks(record, view) == ["f is gone", "json lost scans[].moved: int"]


LIMITS = {"memory": "500MB", "threads": 1, "scheduler": None}
FITTING = LIMITS | {"max_scans": 1, "tolerance": 0.01, "checkpoint_every": "10s"}
LASTING = FITTING | {"time_limit": "1h", "append_only": False, "restart": True}


@pytest.mark.parametrize("call", ["Job", "Job.open", "cluster", "write_predictions"])
def test_the_keyword_options_are_taken(call, tmp_path):
    source, method = sc.Source(WIDE, key="id", exclude="segment"), sc.Clope(repulsion=1.5)
    job = sc.Job(tmp_path / "job", source, method)
    job.run()
    write = {
        "Job": lambda **to: sc.Job(job.path, source, method, **LASTING, **to).run(),
        "Job.open": lambda **to: sc.Job.open(job.path, source, **LASTING, **to).run(),
        "cluster": lambda **to: sc.cluster(source, method, **FITTING, **to),
        "write_predictions": lambda **to: job.model.write_predictions(source, **LIMITS, **to),
    }[call]
    write(output=tmp_path / "out.parquet")
    assert pq.read_table(tmp_path / "out.parquet")["id"] == WIDE["id"]
    with closing(sqlite3.connect(tmp_path / "out.sqlite")) as database:
        database.execute("CREATE TABLE other (n)")
        write(output_table="labels", output_url=f"sqlite:///{tmp_path}/out.sqlite")
        assert database.execute("SELECT count(cluster) FROM labels").fetchone() == (len(WIDE),)


def test_cluster_takes_the_keywords_of_a_source():
    listed = json.loads(RECORD.read_text())["Source()"]
    defaults = {name: getattr(sc.Source(WIDE), name) for name in listed if name.isidentifier()}
    found = sc.cluster(WIDE, sc.Clope(1.5), **defaults | {"key": "id", "columns": ["c0"]})
    assert (len(defaults) >= 13, found.keys.column_names) == (True, ["id"])
    assert len(found.model.clusters) == len(WIDE["c0"].unique())


def test_exit_statuses(cli, tmp_path):
    job = tmp_path / "job"
    fit = ["fit", parquet(tmp_path / "rows.parquet", WIDE), "--key", "id", "-r", 1.5, "--job", job]
    assert cli(*fit, "--time-limit", 0).status == 75
    assert cli(*fit).status == 0
    assert cli(*fit, "--no-such-flag").status == 2
    assert cli(*fit, "--seed", 1).status == 2
    for file in (job / "data").iterdir():
        file.write_bytes(b"damaged")
    assert cli("describe", job).status == 1
