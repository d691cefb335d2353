"""The text that is kept with each table that streamclust makes. No other is ever replaced."""

import re
from dataclasses import dataclass
from typing import Self
from urllib.parse import quote, unquote

import xxhash

OWNER_MARK = "Cluster labels written by streamclust"

_JOB = "[0-9a-z_-]{1,32}"
_MARK = re.compile(rf"{OWNER_MARK}(?: for job ({_JOB}))?(?:, with ([\w%.~ -]+))?")


@dataclass(frozen=True)
class Mark:
    job: str | None = None
    #: Our columns after `cluster`. Any other there is somebody else's.
    extras: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str | None) -> Self | None:
        match = _MARK.fullmatch(text or "")
        if match is None:
            return None
        # A mark with no details may be from before they were recorded, when this was the only one.
        extras = "score" if text == OWNER_MARK else match[2] or ""
        return cls(match[1], tuple(map(unquote, extras.split())))

    def __str__(self) -> str:
        """It needs no escaping in a SQL string or comment."""
        job = f" for job {self.job}" if self.job else ""
        extras = " ".join(quote(name, safe="") for name in self.extras)
        return f"{OWNER_MARK}{job}{f', with {extras}' if extras else ''}"


def job_tag(job: str | None) -> str | None:
    """A job's id in a form that suits a comment and the name of an index."""
    if job is None or re.fullmatch(_JOB, job):
        return job
    return xxhash.xxh3_64_hexdigest(job.encode(errors="backslashreplace"))
