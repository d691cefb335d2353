"""Renaming and merging clusters. Each is one change to the manifest, and can be done twice."""

import logging
from collections.abc import Iterable
from numbers import Integral

from streamclust.engine.results import add_edit
from streamclust.errors import InputError
from streamclust.runtime.text import listed, visible
from streamclust.store.manifest import Manifest, Result

log = logging.getLogger("streamclust")

#: A name is repeated in every row of the labels.
LONGEST_NAME = 1_000
_FORMULA_STARTS = ("=", "+", "-", "@")


def rename(manifest: Manifest, folder: object, *, cluster: object, name: object) -> None:
    """An empty name brings the generated one back."""
    result, name = _editable(manifest, folder), _checked(name)
    number, names = _whole(cluster), result.edited.names
    if number in result.edited.merged:
        into = result.edited.number(number)
        raise InputError(f"Cluster {number} was merged into cluster {into}. Rename that one.")
    _require(manifest, folder, number)
    twins = [n for n in names if names[n] == name and n != number and str(n) in result.sizes]
    if twins:
        log.warning("Cluster %d has this name too. To make them one, merge them.", twins[0])
    if name.startswith(_FORMULA_STARTS):
        log.warning(
            "The name goes into the labels as it is. A spreadsheet that opens them may take what "
            f"starts with {name[0]} for a formula."
        )
    if name != names.get(number, ""):
        add_edit(manifest, [number], name)


def merge(manifest: Manifest, folder: object, *, clusters: Iterable[object]) -> None:
    """Into the first of them. A number that an earlier merge ended stands for what it joined."""
    result, given = _editable(manifest, folder), [*dict.fromkeys(map(_whole, _flat(clusters)))]
    if len(given) < 2:
        raise InputError("A merge takes two or more different clusters, such as 2,5.")
    numbers = [*dict.fromkeys(map(result.edited.number, given))]
    for number in numbers:
        _require(manifest, folder, number)
    names = [*dict.fromkeys(filter(None, map(result.edited.names.get, numbers)))]
    if len(names) > 1:
        log.info("The merged cluster keeps the name %r, and not %s.", names[0], _quoted(names[1:]))
    if len(numbers) > 1:
        add_edit(manifest, numbers, None)


def _editable(manifest: Manifest, folder: object) -> Result:
    if manifest.result is None:
        raise InputError(
            f"The job in {folder} has not finished its first run, so its clusters have no numbers "
            "yet. Run it to the end first."
        )
    if any(run and run.kind == "fit" for run in (manifest.run, manifest.parked)):
        log.warning("A restart is unfinished. When it ends, it forgets all names and merges.")
    return manifest.result


def _require(manifest: Manifest, folder: object, number: int) -> None:
    assert manifest.result is not None
    if str(number) in manifest.result.sizes:
        return
    if manifest.held and str(number) in manifest.held.sizes:
        raise InputError(
            f"Cluster {number} is only in the held result. Accept that first, with "
            "`streamclust accept`."
        )
    known = listed(sorted(manifest.result.sizes, key=int), 80)
    raise InputError(f"The job in {folder} has no cluster {number}. It has {known or 'none'}.")


def _flat(clusters: Iterable[object]) -> Iterable[object]:
    """Numbers may come one by one, or in a list."""
    for each in clusters:
        yield from each if isinstance(each, Iterable) and not isinstance(each, str) else [each]


def _whole(number: object) -> int:
    if isinstance(number, bool) or not isinstance(number, Integral):
        raise InputError(f"A cluster is given by its number in the labels, not by {number!r}.")
    return int(number)


def _checked(name: object) -> str:
    if not isinstance(name, str):
        raise InputError(f"A cluster's name is text, not {name!r}.")
    if len(name) > LONGEST_NAME:
        raise InputError(f"A name has at most {LONGEST_NAME:,} characters, not {len(name):,}.")
    # No database takes the first, and no file the second.
    if bad := [each for each in name if each == "\0" or "\ud800" <= each <= "\udfff"]:
        raise InputError(f"A name cannot hold {visible(bad[0])}. Give it as UTF-8 text.")
    return str(name) if name.strip() else ""


def _quoted(names: list[str]) -> str:
    return " or ".join(map(repr, names))
