"""The report: one HTML file which asks nothing of the network."""

import os
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

from streamclust.engine.care.findings import Findings
from streamclust.engine.care.state import stored
from streamclust.errors import InputError, JobDamagedError, StreamclustError
from streamclust.explain.account import Account
from streamclust.runtime.atomic import replacing
from streamclust.runtime.storage.address import require_local
from streamclust.sources.source import Source
from streamclust.store.folder import JobFolder
from streamclust.store.settings import source_from


def write_report(
    path: str | os.PathLike[str],
    describe: Callable[[], Account],
    folder: JobFolder | None = None,
    source: Source | None = None,
    *,
    saved: Path | None = None,
    title: str | None = None,
) -> None:
    """`describe` may take long, so it is called only once nothing else stands in the way."""
    if title is not None and not (isinstance(title, str) and title.strip()):
        raise InputError(f"--title takes some text, not {title!r}.")
    target = _target(path, folder, source, saved)
    from streamclust.explain.report.clusters import clusters_page

    account = describe()
    _refuse_source(target, source_from(account._profiles.model.settings))
    named = folder.path if folder else saved
    _write(target, clusters_page(account, named.name if named else None, title))


def write_correlations(
    path: str | os.PathLike[str], folder: JobFolder, title: str | None = None
) -> None:
    content = folder.read() or {}
    try:
        found = stored(content, folder.data)
    except JobDamagedError:
        # A search that ended just now has replaced the file. Real damage shows again.
        content = folder.read() or {}
        found = stored(content, folder.data)
    if found is None:
        raise InputError(f"The search in {folder.path} is not finished. Run it further.")
    write_findings(path, found, folder, title)


def write_findings(
    path: str | os.PathLike[str],
    found: Findings,
    folder: JobFolder | None = None,
    title: str | None = None,
) -> None:
    target = _target(path, folder, source_from(found.settings))
    from streamclust.explain.report.correlations import correlations_page

    _write(target, correlations_page(found, folder.path.name if folder else None, title))


def _target(
    path: str | os.PathLike[str],
    folder: JobFolder | None,
    source: Source | None,
    saved: Path | None = None,
) -> Path:
    if absent := [name for name in ("jinja2", "matplotlib") if find_spec(name) is None]:
        raise InputError(
            f"The report needs {' and '.join(absent)}. Install the extra with "
            "`pip install 'streamclust[report]'`."
        )
    require_local(path, "A report")
    # Through a link, the file that it points to is the one to replace.
    target = Path(os.path.realpath(os.path.expanduser(path)))  # noqa: PTH111 - `~unknown` is a name
    if source is not None:
        _refuse_source(target, source)
    if (folder and folder.owns(target)) or (saved and saved.resolve() == target):
        problem = "it would replace what it reports on. Name a file elsewhere"
    elif target.suffix.lower() not in (".html", ".htm"):
        problem = f"{target.name} does not end in .html. Name a file that does"
    elif not os.path.isdir(target.parent):  # noqa: PTH112 - it never raises
        problem = f"there is no folder {target.parent}. Create it first"
    elif os.path.exists(target) and not target.is_file():  # noqa: PTH110
        problem = "it is a folder or a device. Name a file"
    else:
        return target
    raise InputError(f"The report cannot be written to {os.fspath(path)}: {problem}.")


def _refuse_source(target: Path, source: Source) -> None:
    if source._includes(target):
        raise InputError(
            f"The report {target} would overwrite the source or become part of it. Nothing was "
            "written; name a file elsewhere."
        )


def _write(target: Path, page: str) -> None:
    try:
        with replacing(target) as file:
            file.write(page.encode())
    except OSError as error:
        raise StreamclustError(
            f"Could not write {target}: {error.strerror or error}. No partial file was left; run "
            "again once that is put right."
        ) from error
