"""What other people have added to a table of labels, and objecting when it would be lost."""

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from streamclust.db.marks import Mark
from streamclust.errors import InputError

_WORD = re.compile(r"""'(?:[^']|'')*'|"((?:[^"]|"")+)"|`((?:[^`]|``)+)`|\[(.+?)\]|([\w$]+)""")
_ROW_COLUMN = re.compile(r"""\b(?:new|old)\s*\.\s*("[^"]+"|`[^`]+`|\[.+?\]|[\w$]+)""", re.I)

_log = logging.getLogger("streamclust")


@dataclass(frozen=True)
class Addition:
    #: Such as "the index 'by_cluster'".
    what: str
    #: What puts it on the new labels. With none, it cannot be kept.
    statements: Sequence[str] = ()
    #: The columns that it needs, among other words, in lower case.
    uses: Collection[str] = ()


class Objections:
    """Warns of each thing once, or under guard refuses."""

    def __init__(self, warnings: list[str], guard: bool, is_job: bool) -> None:
        self.guard = guard
        self._hint = " --guard would refuse this." if is_job else ""
        self._warnings = warnings
        self._said: set[str] = set()

    def to_job(self, place: str, job: str) -> None:
        self._object(
            [f"job {job}"],
            f"Replacing the {place} drops the labels of another job ({job})",
            "Choose another --output-table, or drop that table.",
        )

    def to_losing(self, place: str, causes: dict[str, str]) -> None:
        """`causes` has each thing's name, and why it cannot be kept if that is not plain."""
        new = {what: why for what, why in causes.items() if self.guard or what not in self._said}
        listed = ", ".join(f"{what} ({why})" if why else what for what, why in new.items())
        self._object(
            new,
            f"Replacing the {place} drops what somebody added to it: {listed}",
            "Remove that yourself, or choose another --output-table.",
        )

    def warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.append(message)
            _log.warning("%s", message)

    def _object(self, about: Collection[str], fact: str, remedy: str) -> None:
        if about and self.guard:
            raise InputError(f"{fact}. Because of --guard it was left as it is. {remedy}")
        if not self._said.issuperset(about):
            self._said.update(about)
            self.warn(f"{fact}.{self._hint}")


def added_columns(names: Sequence[str], mark: Mark) -> list[str]:
    """Ours are the key, `cluster`, and those that the mark lists."""
    after = names[names.index("cluster") + 1 :] if "cluster" in names else names[-1:]
    return [name for name in after if name not in mark.extras]


def words(sql: str) -> set[str]:
    """The names in a definition, from its first bracket on."""
    found = _WORD.findall(sql[max(0, sql.find("(")) :])
    return {"".join(each).replace('""', '"').replace("``", "`").lower() for each in found}


def trigger_words(sql: str) -> set[str]:
    """The columns of its own table that a trigger reads."""
    return words("(" + " ".join(_ROW_COLUMN.findall(sql)))
