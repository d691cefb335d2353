"""What every destination of labels implements."""

from abc import ABC, abstractmethod

import pyarrow as pa


class Sink(ABC):
    """A file or table that is replaced in one step. Making one does no I/O."""

    #: What messages call the destination. It holds no password.
    name: str

    def __init__(self) -> None:
        #: What `check` and `publish` have logged, each thing once.
        self.warnings: list[str] = []

    @abstractmethod
    def check(self) -> None:
        """Raise now, before hours of work, what `publish` would certainly raise."""

    def rehearse(self, labels: pa.Schema, key: tuple[str, ...]) -> None:  # noqa: B027
        """The same, once the columns are known, for a sink to which they matter."""

    @abstractmethod
    def publish(self, labels: pa.RecordBatchReader, key: tuple[str, ...]) -> None:
        """Replace the destination with `labels`, whose `key` columns are unique.

        On any failure the destination stays as it was. What `labels` raises passes through
        unchanged: that is how a job pauses in mid-write.
        """

    def interrupt(self) -> None:  # noqa: B027 - optional for sinks that never wait for long
        """Make a `publish` that is waiting on another thread give up."""
