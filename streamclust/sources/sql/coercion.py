"""Lets SQL use text as the number or date that it spells, at just the places that ask for one.

A text file's columns are all text. Guessing a type for a whole column would turn 007 into 7, so
the statement is rewritten instead: `Quantity > 0` reads Quantity as a number there and nowhere
else. The macros leave values of any other type alone.
"""

import copy
import re
from collections.abc import Sequence

from streamclust.db.tables import quote
from streamclust.sources.sql.session import FAULT, Connection, nodes, parse, unparse
from streamclust.sources.sql.tree import Node, arguments, cast_type, literal, set_call, set_text

_NO_VALUE = ("", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "NaN", "nan", "None", "?", "-", "\\N")
_ARITHMETIC = {"+", "-", "*", "/", "//", "%", "**", "^", "abs", "round", "floor", "ceil", "sign"}
_ARITHMETIC |= {"ceiling", "trunc", "sqrt", "ln", "log", "log2", "log10", "exp", "pow", "power"}
_ARITHMETIC |= {"sum", "avg", "mean", "median", "stddev", "variance", "quantile_cont", "product"}
_OF_TIME = {"year", "quarter", "month", "week", "day", "hour", "minute", "dayofweek", "isodow"}
_OF_TIME |= {"dayname", "monthname", "date_part", "date_trunc", "date_diff", "datediff", "strftime"}
_PICKING = {"min", "max", "arg_min", "arg_max", "first", "last", "any_value", "mode", "lag", "lead"}
_PICKING |= {"first_value", "last_value"}
_EQUALITIES = {"COMPARE_EQUAL", "COMPARE_NOTEQUAL", "COMPARE_IN", "COMPARE_NOT_IN"}
_EQUALITIES |= {"COMPARE_DISTINCT_FROM", "COMPARE_NOT_DISTINCT_FROM"}
_TYPES = {"number": "DOUBLE", "date": "TIMESTAMP"}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")
_INTERVAL = re.compile(r"to_(year|month|week|day|hour|minute|second)s")


def macros(missing: Sequence[str], decimal: str | None) -> list[str]:
    """The statements that define what `coerce` calls."""
    absent = ", ".join(quote(text, "'") for text in (*_NO_VALUE, *missing))
    bare = r"regexp_replace(x, '[\s$€£¥]', '', 'g')"
    point = rf"""WHEN regexp_full_match({bare}, '[-+]?(\d+|\d{{1,3}}(,\d{{3}})+)(\.\d*)?')
        THEN TRY_CAST(replace({bare}, ',', '') AS DOUBLE)"""
    comma = rf"""WHEN regexp_full_match({bare}, '[-+]?(\d+|\d{{1,3}}(\.\d{{3}})+)(,\d*)?')
        THEN TRY_CAST(replace(replace({bare}, '.', ''), ',', '.') AS DOUBLE)"""
    either = rf"WHEN regexp_full_match({bare}, '[-+]?[1-9]\d{{0,2}},\d{{3}}') THEN NULL"
    plain = "TRY_CAST(x AS DOUBLE)"
    number = {
        "comma": f"coalesce(CASE {comma} END, {plain})",
        "point": f"coalesce({plain}, CASE {point} END)",
        None: f"coalesce({plain}, CASE {either} {point} {comma} END)",
    }[decimal]

    def strictly(value: str, kind: str, cure: str) -> str:
        # A cast that fails carries the message: error() would count as a side effect.
        shown = "regexp_replace(x[:60], '[[:cntrl:]]', ' ', 'g')"
        said = f"label || ' is used as a {kind}, but holds ''' || {shown} || '''. {cure}'"
        fault = f"CAST('{FAULT}' || {said} || '{FAULT}' AS {_TYPES[kind]})"
        return f"CASE WHEN x NOT IN ({absent}) THEN coalesce({value}, {fault}) END"

    as_number = strictly(
        "sc_parsed(x)",
        "number",
        "Name such a value in --missing, give --decimal if it can be read two ways, or use "
        "TRY_CAST(... AS DOUBLE), which makes it NULL",
    )
    as_time = strictly(
        "TRY_CAST(x AS TIMESTAMP)",
        "date",
        "Only year-month-day is read unasked: for another form use strptime, with its format",
    )
    # What is not a number equals none, and that is no fault.
    equal = f"CASE WHEN x NOT IN ({absent}) THEN coalesce(sc_parsed(x), 'NaN'::DOUBLE) END"
    rank = "row(coalesce(sc_parsed(x), 'Infinity'::DOUBLE), if(sc_parsed(x) IS NULL, x, ''))"
    typed = {
        "number": as_number,
        "time": as_time,
        "equal": equal,
        "long": "CASE WHEN x IS NOT NULL THEN coalesce(TRY_CAST(x AS HUGEINT), -1e38::HUGEINT) END",
        "rank": f"CASE WHEN x NOT IN ({absent}) THEN {rank} END",
    }
    return [
        f"CREATE MACRO sc_parsed(x) AS {number}",
        *(
            f"CREATE MACRO sc_{name}(x VARCHAR, label) AS {body}, (x, label) AS x"
            for name, body in typed.items()
        ),
        "CREATE MACRO sc_beside(x VARCHAR, label, other VARCHAR) AS sc_rank(x, label), "
        "(x VARCHAR, label, other) AS cast_to_type(x, other), (x, label, other) AS x",
    ]


def coerce(connection: Connection, tree: Node) -> None:
    """Rewrite a statement in place."""
    template = parse(connection, "SELECT f(x, 'label')", "")
    [call] = template["select_list"]

    def text_of(node: Node) -> str:
        sql = unparse(connection, template | {"select_list": [node | {"alias": ""}]})
        return sql.removeprefix("SELECT ")

    def wrap(node: Node, macro: str, *more: Node) -> None:
        if node["class"] in ("CONSTANT", "STAR", "LAMBDA") or _kind(node):
            return
        # A macro cannot see the type of an aggregate, so it goes around the aggregate's values.
        if node.get("function_name", "").lower() in _PICKING and not more and _operands(node):
            wrap(_operands(node)[0], macro)
            return
        made = copy.deepcopy(call)
        _, label = arguments(made)
        set_text(label, node.get("column_names", ["A value"])[-1])
        set_call(made, f"sc_{macro}", [dict(node), label, *more])
        node.clear()
        node |= made

    every = list(nodes(tree))
    # A column that has no name is called after its expression, as the user wrote it.
    for column in (each for node in every for each in node.get("select_list", ())):
        is_star = any(each.get("class") == "STAR" for each in nodes(column))
        if not column.get("alias") and column["class"] != "COLUMN_REF" and not is_star:
            column["alias"] = text_of(column)
    for node in every:
        operands, name = _operands(node), node.get("function_name", "").lower()
        kinds = {_kind(each) for each in operands}
        if name in ("min", "max") and len(operands) == 1:
            if operands[0]["class"] == "COLUMN_REF":
                rank = copy.deepcopy(operands[0])
                wrap(rank, "rank")
                set_call(node, f"arg_{name}", [operands[0], rank])
        elif name in _OF_TIME or (name in ("+", "-") and "time" in kinds):
            for each in operands:
                wrap(each, "time")
        elif name in _ARITHMETIC:
            for each in operands:
                wrap(each, "number")
        elif node.get("type") == "OPERATOR_COALESCE" or name in ("greatest", "least"):
            for each in operands if "number" in kinds else ():
                wrap(each, "number")
        elif node.get("class") in ("COMPARISON", "BETWEEN") or node.get("type") in _EQUALITIES:
            if macro := _comparing(node, operands):
                for each in operands:
                    wrap(each, macro)
            elif node["type"] not in _EQUALITIES and all(
                e["class"] != "CONSTANT" for e in operands
            ):
                first, second = copy.deepcopy(operands[:2])
                for at, each in enumerate(operands):
                    wrap(each, "beside", first if at else second)
        for order in _orders(node):
            if order["expression"]["class"] == "COLUMN_REF":
                wrap(order["expression"], "rank")


def _comparing(node: Node, operands: Sequence[Node]) -> str | None:
    """The macro for the sides of a comparison, if one side shows what is compared."""
    kinds = {_kind(each) for each in operands}
    literals = list(map(literal, operands))
    texts = [text for kind, text in literals if kind == "STRING"]
    if node["type"] not in _EQUALITIES:
        is_time = "time" in kinds or any(map(_ISO_DATE.fullmatch, texts))
        return "number" if "number" in kinds else "time" if is_time else None
    if "number" not in kinds:
        return "time" if "time" in kinds else None
    # A double cannot tell long identifiers apart.
    is_long = any(kind == "INTEGER" and len(text) > 15 for kind, text in literals)
    return None if texts else "long" if is_long else "equal"


def _operands(node: Node) -> list[Node]:
    if "class" not in node:
        return []
    sides = [node[side] for side in ("left", "right", "input", "lower", "upper") if node.get(side)]
    return [*sides, *arguments(node)]


def _orders(node: Node) -> list[Node]:
    """What a window or a plain SELECT sorts by."""
    modifiers = node.get("modifiers", ()) if node.get("type") == "SELECT_NODE" else ()
    if node.get("class") == "WINDOW":
        return list(node.get("orders", ()))
    if node.get("aggregate_handling") == "FORCE_AGGREGATES":
        return []  # GROUP BY ALL takes no expression of its groups
    return [order for each in modifiers for order in each.get("orders", ())]


def _kind(node: Node) -> str | None:
    """Whether an expression is plainly a "number" or a "time"."""
    name = node.get("function_name", "").lower()
    if node["class"] == "CONSTANT":
        return "number" if literal(node)[0] in ("INTEGER", "NUMERIC") else None
    if node["class"] == "CAST":
        kind = cast_type(node)
        if kind.startswith(("date", "timestamp", "interval")):
            return "time"
        return "number" if re.search("int|double|float|real|decimal|numeric", kind) else None
    if node["class"] == "SUBQUERY" and node["subquery_type"] == "SCALAR":
        return next(map(_kind, node["subquery"]["node"].get("select_list", ())), None)
    is_today = node.get("column_names", [""])[-1].lower() in ("current_date", "current_timestamp")
    if is_today or name in ("now", "today", "strptime", "sc_time") or _INTERVAL.fullmatch(name):
        return "time"
    if name in ("+", "-") and "time" in map(_kind, _operands(node)):
        return "time"
    return "number" if name in _ARITHMETIC or name in ("sc_number", "count_star") else None
