"""The failures that all databases share."""

from streamclust.errors import StreamclustError


class TransientError(StreamclustError):
    """A lost connection or a busy database: the same thing may work a little later."""

    transient = True


class StoppedError(StreamclustError):
    """Another thread asked for the work to end."""

    def __init__(self) -> None:
        super().__init__("The work on the database was interrupted.")


def first_line(error: BaseException | str) -> str:
    """A driver's message as one sentence, without the echo of the statement that follows it."""
    line = next(iter(str(error).strip().splitlines()), type(error).__name__)
    return " ".join(line.split()).rstrip(".?!")
