"""The errors that users see. A message names the fault, what survived it, and the next step.

Messages are written with the command line's flags. In Python they name the keywords instead.
"""

import re
from keyword import iskeyword

_SWITCHES = (
    "append-only|baskets|guard|matrix|new-source|no-header|refit|restart|skip-null-keys|stability|"
    "tree"
)
_OPTIONS = (
    "attributes|bin|categorical|checkpoint-every|clusters|columns|compare|decimal|deletion|"
    "delimiter|delta|encoding|epsilon|exclude|header-rows|item|job|kernel|key|landmarks|"
    "max-clusters|max-scans|max-sets|max-size|memory|method|min-support|missing|numeric|objective|"
    "output|output-table|output-url|quality-weight|query|rank|repulsion|sample-size|scheduler|"
    "seed|separator|source|split|starts|table|threads|thresholds|time-limit|tolerance|top|typical|"
    "unlike|weights|where|with|odd|profile|title"
)
_CHOICES = "gaussian|overlap|shannon|quadratic|distance|successive|auto|point|comma"
# Quoted text is the user's own, and is matched only to be passed over.
_FLAG = re.compile(
    r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)|(?<![^\s(])"""
    rf"(?:--(?P<switch>{_SWITCHES})|(?:--(?P<option>{_OPTIONS})|(?P<k>-k))"
    rf"(?: (?:(?P<number>\d+(?:\.\d+)?(?:e-?\d+)?)|(?P<choice>{_CHOICES})))?)(?![\w-])"
)


def _keyword(flag: re.Match[str]) -> str:
    name = "clusters" if flag["k"] else flag["switch"] or flag["option"]
    if name is None:
        return flag[0]
    value = (
        "True" if flag["switch"] else f'"{flag["choice"]}"' if flag["choice"] else flag["number"]
    )
    name = name.replace("-", "_") + "_" * iskeyword(name)
    return f"`{name}{f'={value}' if value else ''}`"


class StreamclustError(Exception):
    """The base of every error. By itself, a failure such as a full disk or a lost server.

    Attributes:
        exit_status: What the command line exits with after this error.

    Example:
        >>> try:
        ...     sc.cluster("no-such-file.csv")
        ... except sc.StreamclustError as error:
        ...     print(type(error).__name__, error.exit_status)
        InputError 2
    """

    exit_status = 1

    def __init__(self, *args: object) -> None:
        super().__init__(*(_FLAG.sub(_keyword, a) if isinstance(a, str) else a for a in args))
        #: The message as the command line shows it.
        self._with_flags = str(args[0]) if args else ""


class InputError(StreamclustError, ValueError):
    """Wrong usage or bad input. Running the same thing again cannot help.

    Example:
        >>> sc.Source("shop.duckdb", table="orders", query="SELECT * FROM orders")
        Traceback (most recent call last):
        streamclust.errors.InputError: Give `table` or `query`, not both.
    """

    exit_status = 2


class PausedError(StreamclustError):
    """A search for correlations reached its time limit. Its job holds the work so far.

    A clustering does not raise this: `Job.run` returns a `Status` whose state is "paused".

    Example:
        >>> import numpy as np
        >>> table = np.random.default_rng(0).random((200, 3))
        >>> try:
        ...     found = sc.correlations(table, job="search", time_limit="1h")
        ... except sc.PausedError:
        ...     print("Make the same call again to go on.")
    """

    exit_status = 75


class JobLockedError(StreamclustError):
    """Another process is writing to the job. Try again when it has ended.

    Example:
        >>> job = sc.Job("job", [["tea", "milk"], ["saw"]], sc.Clope(1.5))
        >>> try:
        ...     print(job.run().state)
        ... except sc.JobLockedError:
        ...     print("The last run is still going.")
        done
    """


class JobDamagedError(StreamclustError):
    """A file of the job is missing or does not match its checksum.

    Restore the folder from a copy, or start over with `restart=True`.

    Example:
        >>> job = sc.Job("job", [["tea", "milk"], ["saw"]], sc.Clope(1.5))
        >>> status = job.run()
        >>> next(job.path.glob("data/model-*")).unlink()
        >>> job.model
        Traceback (most recent call last):
        streamclust.errors.JobDamagedError: ...
    """


class MemoryBudgetError(StreamclustError):
    """The job does not fit in the `memory` that it was given. The message says what to change.

    Example:
        >>> method = sc.ForwardSearch(sample_size=10_000)
        >>> sc.cluster([["tea"], ["saw"]] * 5_000, method, memory="128MB")
        Traceback (most recent call last):
        streamclust.errors.MemoryBudgetError: ... do not fit in memory. Raise `memory`, ...
    """
