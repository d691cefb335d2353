"""The settings that decide a job's labels, and so may not change under it."""

import json
import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from streamclust.db.address import same_database
from streamclust.errors import InputError
from streamclust.methods.base import Method
from streamclust.methods.registry import method_from
from streamclust.runtime.storage.address import is_remote
from streamclust.runtime.units import flag
from streamclust.sources.source import Source

#: The settings that say where the rows are, and which --new-source lets change.
WHERE = ("source", "table", "query", "where")
_UNORDERED = ("columns", "exclude", "missing", "numeric", "categorical", "split", "attributes")


def source_settings(source: Source) -> dict[str, Any]:
    options = source._options()
    options["discerning"] = source._discerning
    return {"source": source._location(), **options} | {n: sorted(options[n]) for n in _UNORDERED}


def settings_of(source: Source, method: Method) -> dict[str, Any]:
    settings: dict[str, Any] = json.loads(json.dumps(source_settings(source) | method._settings()))
    return settings


def folder_path(name: str) -> str:
    return str(Path(name).expanduser().absolute())


def as_decided(wanted: dict[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """With each --unlike that the job has taken for a folder as that folder's whole path."""
    if "unlike" not in wanted:
        return wanted
    before = stored.get("unlike", ())
    names = [
        n if n in before or folder_path(n) not in before else folder_path(n)
        for n in wanted["unlike"]
    ]
    return wanted | {"unlike": names}


def source_from(settings: Mapping[str, Any]) -> Source:
    """The source again. Its data is None if it lived in another process's memory."""
    names = [f.name for f in fields(Source) if f.name in settings]
    source = Source(settings["source"], **{name: settings[name] for name in names})
    return source._as_before(settings, None)


def changes_to(stored: dict[str, Any], wanted: dict[str, Any]) -> dict[str, str]:
    """How a clustering job's settings would change, by their names."""
    # Rebuilding gives any setting that the job predates its default.
    stored = settings_of(source_from(stored), method_from(stored))
    if stored["method"] != wanted["method"]:
        wanted = {name: wanted[name] for name in ("method", *WHERE)}
    return differences(stored, as_decided(wanted, stored))


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> dict[str, str]:
    return {
        name: f"{'the source' if name == 'source' else flag(name)} was "
        f"{_shown(stored[name], name)} and is now {_shown(wanted[name], name)}"
        for name in wanted
        if name in stored and name != "discerning" and _differs(name, stored[name], wanted[name])
    }


def refusal(changes: Mapping[str, str], folder: Path, cure: str) -> InputError:
    return InputError(
        f"The job in {folder} has other settings: {'; '.join(changes.values())}. Nothing was "
        f"changed; use the job's settings, another --job folder, or {cure}."
    )


def _differs(name: str, stored: Any, wanted: Any) -> bool:
    if (
        name == "source"
        and stored
        and wanted
        and Path(stored).is_absolute()
        and not is_remote(wanted)
    ):
        moved = Path(stored).name == Path(wanted).name and not _exists(stored)
        return stored != wanted and not moved
    return bool(stored != wanted) and not (name == "source" and same_database(stored, wanted))


def _exists(location: str) -> bool:
    return Path(location).exists() or any(Path(os.sep).glob(location.lstrip(os.sep)))


def _shown(value: Any, name: str) -> str:
    if value is None or value == []:
        return "data in memory" if name == "source" else "not given"
    return repr(",".join(value) if isinstance(value, list) else value)
