"""What the formats of table have in common."""

from streamclust.errors import StreamclustError


class NotAppendedError(StreamclustError):
    """The rows that a table gained since a position cannot be told from the rest."""
