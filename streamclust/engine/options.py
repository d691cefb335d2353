"""The limits and the output of a job: all that may change from one command to the next."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, TypedDict

from streamclust.db.address import database_location
from streamclust.errors import InputError
from streamclust.runtime import units
from streamclust.runtime.control import Control
from streamclust.runtime.names import listing, resolve, suggestion
from streamclust.runtime.resources import DEFAULT_MEMORY, Resources, processors
from streamclust.runtime.storage.address import place

#: The interpreter, the libraries and a few batches take this much before any work is done.
LEAST_MEMORY = 128_000_000

OUTPUT = ("output", "output_table", "output_url")
#: The columns that --with can add to the labels.
EXTRAS = ("name", "confidence")
#: A run is suspect if any of these shares is exceeded. docs/bad-nights.md explains each.
THRESHOLDS = {
    "rows_lost": 0.2,
    "unclustered": 0.1,
    "values_lost": 0.4,
    "unknown_items": 0.4,
    "fit_lost": 0.5,
    "relabelled": 0.25,
}


class OutputArguments(TypedDict, total=False):
    """The keyword arguments of whatever writes labels."""

    memory: str | int
    threads: int | None
    scheduler: Any
    output: str | os.PathLike[str] | None
    output_table: str | None
    output_url: Any
    with_: str | Sequence[str] | None


class OptionArguments(OutputArguments, total=False):
    """The keyword arguments of `Job`."""

    max_scans: int
    tolerance: float
    time_limit: str | float | None
    checkpoint_every: str | float
    append_only: bool
    guard: bool
    thresholds: Mapping[str, float]
    new_source: bool


def names_folder(output: str | os.PathLike[str]) -> bool:
    """Whether an output is spelled as a folder. A file that is there already stays a file."""
    name = os.fspath(output)
    return name.endswith("/") and not Path(os.path.expanduser(name)).is_file()  # noqa: PTH111


def refuse_unknown(given: Iterable[str], arguments: type) -> None:
    known = list(arguments.__annotations__)
    if strange := sorted(set(given).difference(known)):
        raise InputError(f"There is no option {strange[0]!r}.{suggestion(strange[0], known)}")


def keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    """With `with`, which Python reserves but a dict of options may hold, spelled `with_`."""
    return {"with_" if name == "with" else name: value for name, value in given.items()}


def extras(given: object, known: Sequence[str] = EXTRAS) -> tuple[str, ...]:
    """From a list of names, or from text such as "name,confidence"."""
    if given is None:
        return ()
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    names = [name.strip().lower() for each in listed for name in str(each).split(",")]
    if strange := [name for name in names if name not in known]:
        near = suggestion(strange[0], known)
        raise InputError(f"--with takes any of {listing(known)}, not {strange[0]!r}.{near}")
    return tuple(dict.fromkeys(names))


def _thresholds(given: object) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise InputError(f"--thresholds takes shares by name, such as rows_lost, not {given!r}.")
    shares = {}
    for name, share in given.items():
        name = resolve(str(name).replace("-", "_"), [*THRESHOLDS], kind="threshold", where="a job")
        if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= float(share) <= 1:
            raise InputError(f"The threshold {name!r} is a share from 0 to 1, not {share!r}.")
        shares[name] = float(share)
    return shares


@dataclass(frozen=True)
class RunOptions:
    max_scans: int = 20
    tolerance: float = 0.0001
    time_limit: float | None = None
    checkpoint_every: float = 30.0
    memory: int = DEFAULT_MEMORY
    threads: int | None = None
    append_only: bool = False
    guard: bool = False
    #: Those that differ from THRESHOLDS.
    thresholds: dict[str, float] = field(default_factory=dict)
    new_source: bool = False
    scheduler: Any = None
    output: str | None = None
    output_table: str | None = None
    #: A URL or an engine, so it may hold a password and is never stored as it is.
    output_url: Any = None
    with_: tuple[str, ...] = ()

    @classmethod
    def parse(cls, **given: Any) -> "RunOptions":
        """From values as users give them, such as "90m" or a Path."""
        refuse_unknown(given := keywords(given), OptionArguments)
        given["with_"] = extras(given.get("with_"))
        for name in ("append_only", "guard", "new_source"):
            if given.get(name) not in (None, True, False):
                raise InputError(f"{name} is True or False, not {given[name]!r}.")
        if given.get("thresholds") is not None:
            given["thresholds"] = _thresholds(given["thresholds"])
        for name in ("time_limit", "checkpoint_every"):
            if given.get(name) is not None:
                given[name] = units.duration(given[name], units.flag(name))
        if "memory" in given:
            given["memory"] = units.size(given["memory"], "--memory")
        if given.get("output") is not None:
            given["output"] = str(place(given["output"])) + "/" * names_folder(given["output"])
        for name in ("max_scans", "threads"):
            if (value := given.get(name)) is not None:
                given[name] = units.whole_number(value, name, 1)
        if (share := given.get("tolerance")) is not None:
            if not isinstance(share, Real) or not 0 <= float(share) < 1:
                raise InputError(
                    f"--tolerance is a share of the rows, from 0 up to 1, not {share!r}."
                )
            given["tolerance"] = float(share)
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        if self.memory < LEAST_MEMORY:
            raise InputError(
                f"No job fits in {self.memory:,} bytes. Give --memory at least "
                f"{LEAST_MEMORY // 10**6}MB, with its unit."
            )
        if self.output and self.output_table:
            raise InputError("Give --output or --output-table, not both.")
        if self.output_url is not None and not self.output_table:
            raise InputError("--output-url needs --output-table, to name the table there.")

    def control(self) -> Control:
        return Control(time_limit=self.time_limit, checkpoint_every=self.checkpoint_every)

    def resources(self, scratch: Path | None) -> Resources:
        return Resources(self.memory, self.threads or processors(), scratch, self.scheduler)

    def remembered(self) -> dict[str, Any]:
        """What `Job.open` starts from. A time limit, threads and workers belong to one command."""
        names = (
            "max_scans",
            "tolerance",
            "checkpoint_every",
            "memory",
            "append_only",
            "guard",
            "thresholds",
            "output",
            "output_table",
        )
        url = None if self.output_url is None else database_location(self.output_url)
        more = {"output_url": url} | ({"with_": list(self.with_)} if self.with_ else {})
        return {name: getattr(self, name) for name in names} | more
