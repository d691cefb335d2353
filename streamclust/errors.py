"""The errors that users see. Each says the cause, what is safe, and what to do."""


class StreamclustError(Exception):
    """A failure that is not the input's fault, such as a full disk or a lost server."""

    exit_status = 1


class InputError(StreamclustError, ValueError):
    """Wrong usage or bad input. Running the same thing again cannot help."""

    exit_status = 2


class JobLockedError(StreamclustError):
    """Another process is writing to the job."""


class JobDamagedError(StreamclustError):
    """A file of the job is missing or does not match its checksum."""


class MemoryBudgetError(StreamclustError):
    """The job does not fit in the memory that it was given."""
