"""help() is complete and true: each public name is explained, and its example runs."""

import dataclasses
import doctest
import inspect
import re
import typing
from functools import cached_property

import pytest

import streamclust as sc
import streamclust.oneshot
import streamclust.sklearn

#: Its constructor is private, and it has no fields.
NOT_CONSTRUCTED = {sc.Model}


def public_objects():
    for module in (sc, streamclust.sklearn):
        for name in module.__all__:
            value = getattr(module, name)
            yield name, value
            for base in reversed(getattr(value, "__mro__", ())):
                if base.__module__.startswith("streamclust."):
                    for member in vars(base):
                        found = getattr(value, member, None)
                        if not member.startswith("_") and (is_ours(found) or is_property(found)):
                            yield f"{name}.{member}", found


def is_ours(value):
    """scikit-learn adds methods of its own to an estimator's class."""
    return inspect.isroutine(value) and str(value.__module__).startswith("streamclust.")


def is_property(value):
    return isinstance(value, property | cached_property)


PUBLIC = dict(public_objects())


def each(wanted):
    cases = [pytest.param(value, id=name) for name, value in PUBLIC.items() if wanted(value)]
    return pytest.mark.parametrize("value", cases)


def section(value, title):
    """The indented text under a heading such as `Args:`."""
    text = inspect.cleandoc(value.__doc__ or "")
    return "".join(re.findall(rf"^(?:{title}):\n((?: .*\n|\n)*)", text + "\n", re.MULTILINE))


def parameters(value):
    """What a caller passes; for a result class, the fields that a caller reads."""
    if dataclasses.is_dataclass(value):
        return {field.name for field in dataclasses.fields(value) if field.name[0] != "_"}
    if value in NOT_CONSTRUCTED or (inspect.isclass(value) and issubclass(value, Exception)):
        return set()
    names = set()
    for name, parameter in inspect.signature(value).parameters.items():
        if parameter.kind is not parameter.VAR_KEYWORD:
            names.add(name)
        elif value is sc.inspect:
            names |= parameters(sc.Source) - {"data"}
        elif value is sc.cluster:
            names |= parameters(sc.Source) | parameters(sc.Job)
            names -= {"data", "path", *streamclust.oneshot._OF_LASTING_JOBS}
        else:
            (keywords,) = typing.get_args(parameter.annotation)  # Unpack[a TypedDict]
            names |= keywords.__annotations__.keys()
    return names - {"self"}


def test_members_of_every_kind_are_found():
    assert {"Model.load", "Model.method", "Cluster.occ", "Correlations.to_dict"} <= PUBLIC.keys()
    assert {"output_url", "min_support"} <= parameters(sc.cluster)


@each(is_property)
def test_a_property_has_a_docstring(value):
    assert value.__doc__


@each(callable)
def test_every_parameter_is_explained(value):
    entries = re.findall(r"^ +([\w, ]+): ", section(value, "Args|Attributes"), re.MULTILINE)
    explained = {name for entry in entries for name in entry.split(", ")}
    assert not parameters(value) - explained


@each(lambda value: callable(value) and not inspect.isclass(value))
def test_a_result_is_explained(value):
    if inspect.signature(value).return_annotation is not None:
        assert section(value, "Returns|Yields")


@each(callable)
def test_the_example_runs(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert ">>>" in section(value, "Example")
    test = doctest.DocTestParser().get_doctest(value.__doc__, {"sc": sc}, value.__name__, None, 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(test, out=report.append).failed, "".join(report)
