"""Matching the names that people type to the names that exist."""

import difflib
from collections.abc import Iterable, Sequence

from streamclust.errors import InputError

_MOST_LISTED = 12


def listing(names: Iterable[str]) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    shown = ", ".join(quoted[:_MOST_LISTED])
    rest = len(quoted) - _MOST_LISTED
    return f"{shown} and {rest} more" if rest > 0 else shown


def suggestion(name: str, known: Sequence[str]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    # The dashes that all flags share would make any two of them look alike.
    folded = {_fold(candidate).lstrip("-"): candidate for candidate in known}
    near = difflib.get_close_matches(_fold(name).lstrip("-"), folded, n=1)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def resolve(name: str, known: Sequence[str], *, kind: str, where: str) -> str:
    """Return the known name that `name` means: itself, or its one twin in another case."""
    if name in known:
        return name
    twins = [candidate for candidate in known if _fold(candidate) == _fold(name)]
    if len(twins) == 1:
        return twins[0]
    if twins:
        raise InputError(
            f"The {kind} {name!r} in {where} could mean {listing(twins)}. Type it exactly."
        )
    hint = suggestion(name, known) or (f" It has {listing(known)}." if known else "")
    raise InputError(f"There is no {kind} {name!r} in {where}.{hint}")


def _fold(name: str) -> str:
    return name.strip().casefold()
