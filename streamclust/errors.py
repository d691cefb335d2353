"""The errors that users see. A message names the fault, what survived it, and the next step."""


class StreamclustError(Exception):
    """The base of every error. By itself, a failure such as a full disk or a lost server."""

    exit_status = 1


class InputError(StreamclustError, ValueError):
    """Wrong usage or bad input. Running the same thing again cannot help."""

    exit_status = 2


class PausedError(StreamclustError):
    """A search for correlations reached its time limit. Its job holds the work so far."""

    exit_status = 75


class JobLockedError(StreamclustError):
    """Another process is writing to the job."""


class JobDamagedError(StreamclustError):
    """A file of the job is missing or does not match its checksum."""


class MemoryBudgetError(StreamclustError):
    """The job does not fit in the memory that it was given."""
