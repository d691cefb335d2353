"""Puts what a storage library raises into our own words.

Its text is never passed on: that may quote a signed address, or a server's copy of our token.
"""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TypeVar

from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.storage.address import ObjectAddress
from streamclust.runtime.storage.credentials import ADVICE

T = TypeVar("T")

#: The waits between our own attempts, in each of which the library tries several times.
RETRY_SECONDS = (0.5, 2.0, 8.0)

_STATUS = re.compile(r"status code: (\d{3} [A-Za-z ]*[a-z])")
_CODE = re.compile(r"<Code>(\w{1,60})</Code>")
_NO_CREDENTIALS = re.compile(r"(?i)token request|credential|access key|SAS\b|service account")
_NETWORK = {
    r"ConnectionRefused|Connection refused": "the connection was refused",
    r"dns error": "the server's name is unknown",
    r"(?i)invalid ?(peer )?certificate": "the server's certificate is not trusted",
    r"TimedOut|timed out": "the server did not answer in time",
    r"(?i)HTTP error|error sending request|body error|response body": "the connection was lost",
}


class UnreachableError(StreamclustError):
    transient = True


class MissingError(InputError):
    def __init__(self, what: object) -> None:
        super().__init__(f"Cannot read {what}: it is not there.")
        self.what = what

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return MissingError, (self.what,)


class RefusedError(InputError):
    pass


def require_extra(what: object, *modules: str) -> None:
    if absent := [name for name in modules if find_spec(name) is None]:
        raise InputError(
            f"{what} needs {' and '.join(absent)}. Install the extra with "
            "`pip install 'streamclust[lake]'`."
        )


def changed(address: ObjectAddress) -> InputError:
    return InputError(
        f"{address} changed while the source was being read. Run again once nothing is writing "
        "to it."
    )


def text_of(error: BaseException) -> str:
    """`deltalake` breaks a message at each colon, and colours the breaks."""
    return re.sub(r"\n *(\x1b\[\d+m)?↳(\x1b\[0m)?", ":", str(error))


def explained(error: BaseException, address: ObjectAddress, verb: str) -> StreamclustError | None:
    """None if it is no failure of the storage."""
    text, lead = text_of(error), f"Cannot {verb} {address}"
    status = found[1] if (found := _STATUS.search(text)) else ""
    code = found[1] if (found := _CODE.search(text)) else ""
    answer, advice = ", ".join(filter(None, [status, code])), ADVICE[address.bucket.service]
    if "without LOCATION" in text or code in ("PermanentRedirect", "AuthorizationHeaderMalformed"):
        return InputError(f"{lead}: the bucket is in another region. Name that in AWS_REGION.")
    if status.startswith("412"):
        return changed(address)
    if code in ("NoSuchBucket", "ContainerNotFound"):
        return InputError(f"There is no bucket or container {address.bucket.name!r}.")
    if status.startswith("404") and verb == "read":
        return MissingError(address)
    if status.startswith(("401", "403")) or "Token" in code:
        return RefusedError(
            f"{lead}: access was denied, because the credentials are missing, were refused or "
            f"lack the permission ({answer}). Check {advice}."
        )
    if status.startswith(("5", "408", "429")) or code == "RequestTimeout":
        return UnreachableError(f"{lead}: the server keeps failing ({answer}). Run again later.")
    if status:
        return InputError(f"{lead}: the server answered {answer}.")
    # An address may hold any word.
    if _NO_CREDENTIALS.search(re.sub(r"\S*/\S*", "", text.partition("\n")[0])):
        return RefusedError(f"{lead}: no usable credentials were found. Check {advice}.")
    for pattern, cause in _NETWORK.items():
        if re.search(pattern, text):
            return UnreachableError(
                f"{lead}: {cause}. Check the network and the endpoint, and run again."
            )
    return None


@contextmanager
def translated(address: ObjectAddress, verb: str = "read") -> Iterator[None]:
    """Around calls of the library, and of nothing else."""
    try:
        yield
    except (StreamclustError, MemoryError):
        raise
    except Exception as error:
        unknown = f"Cannot {verb} {address}: the storage library raised {type(error).__name__}."
        if key := re.search(r'Path "(.*?)" contained|illegal character.* path "(.*?)"', str(error)):
            unknown = f"Cannot {verb} {address}: the key {key[1] or key[2]!r} is not a valid path."
        raise explained(error, address, verb) or StreamclustError(unknown) from None


def retried(address: ObjectAddress, request: Callable[[], T]) -> T:
    waits = iter(RETRY_SECONDS)
    while True:
        try:
            with translated(address):
                return request()
        except UnreachableError:
            if (wait := next(waits, None)) is None:
                raise
            time.sleep(wait)
