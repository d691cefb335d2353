"""Where each service is and who we are to it, as its own tools would find that out.

The library reads its usual variables by itself. This adds what it leaves out.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from streamclust.errors import InputError
from streamclust.runtime.storage.address import Bucket

#: What to check when a service refuses us.
ADVICE = {
    "s3": "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE",
    "gs": "GOOGLE_APPLICATION_CREDENTIALS",
    "az": "AZURE_STORAGE_ACCOUNT_NAME with its key or SAS token, or "
    "AZURE_STORAGE_CONNECTION_STRING",
}
_AZURE_NAMES = {
    "AccountName": "account_name",
    "AccountKey": "account_key",
    "SharedAccessSignature": "sas_key",
    "BlobEndpoint": "endpoint",
}
_USUAL_REGION = {"region": "us-east-1"}
# Botocore renews credentials that have less than ten minutes left.
_ASK_AGAIN = timedelta(minutes=9)


@dataclass(frozen=True)
class Access:
    #: By the names that the storage libraries share.
    options: dict[str, str] = field(repr=False)
    #: Gives credentials that may expire.
    renew: Callable[[], dict[str, Any]] | None = None

    @property
    def is_plain_http(self) -> bool:
        return any(self.options.get(n, "").startswith("http://") for n in ("endpoint", "base_url"))


def environment() -> tuple[tuple[str, str], ...]:
    """All that `access` depends on."""
    prefixes = ("AWS_", "GOOGLE_", "AZURE_", "STORAGE_EMULATOR_")
    return tuple(sorted(pair for pair in os.environ.items() if pair[0].startswith(prefixes)))


def access(bucket: Bucket) -> Access:
    found = {"s3": _aws, "gs": _google, "az": _azure}[bucket.service](bucket)
    if not found.options.get("endpoint", "https://").startswith(("http://", "https://")):
        raise InputError("The storage endpoint must be a URL that begins with https:// or http://.")
    return found


def _first(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)


def _given(**options: str | None) -> dict[str, str]:
    return {name: value for name, value in options.items() if value}


def _aws(bucket: Bucket) -> Access:
    options = _given(
        endpoint=_first("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"),
        region=_first("AWS_REGION", "AWS_DEFAULT_REGION"),
    )
    if _first("AWS_ACCESS_KEY_ID", "AWS_SKIP_SIGNATURE"):
        return Access(_USUAL_REGION | options)
    # Profiles, single sign-on and roles.
    from botocore.exceptions import BotoCoreError, ClientError
    from botocore.session import Session

    def renew() -> dict[str, Any]:
        keys = found.get_frozen_credentials()
        return {
            "access_key_id": keys.access_key,
            "secret_access_key": keys.secret_key,
            "token": keys.token,
            "expires_at": datetime.now(UTC) + _ASK_AGAIN,
        }

    try:
        session = Session()
        profile, found = session.get_scoped_config(), session.get_credentials()
        if found is not None:
            renew()
    except (BotoCoreError, ClientError) as error:
        raise InputError(
            f"The AWS credentials could not be loaded ({type(error).__name__}). Check "
            f"{ADVICE['s3']}."
        ) from None
    told = _given(endpoint=profile.get("endpoint_url"), region=profile.get("region"))
    options = _USUAL_REGION | told | options
    return Access(options, renew) if found else Access(options | {"skip_signature": "true"})


def _google(bucket: Bucket) -> Access:
    if emulator := _first("STORAGE_EMULATOR_HOST"):
        address = emulator if "://" in emulator else f"http://{emulator}"
        return Access({"base_url": address.rstrip("/"), "skip_signature": "true"})
    return Access({})


def _azure(bucket: Bucket) -> Access:
    parts = (_first("AZURE_STORAGE_CONNECTION_STRING") or "").split(";")
    told = {name.strip(): value for name, _, value in (part.partition("=") for part in parts)}
    options = _given(
        account_name=_first("AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT"),
        account_key=_first("AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_KEY"),
        endpoint=_first("AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"),
    )
    if bucket.account in (None, told.get("AccountName", bucket.account)):
        options |= _given(**{ours: told.get(theirs) for theirs, ours in _AZURE_NAMES.items()})
    options |= _given(account_name=bucket.account)
    if "account_name" not in options:
        raise InputError(
            f"Nothing says which Azure account has the container {bucket.name!r}. Set "
            f"{ADVICE['az']}."
        )
    if told.get("EndpointSuffix"):
        host = f"{options['account_name']}.blob.{told['EndpointSuffix']}"
        options.setdefault("endpoint", f"https://{host}")
    return Access(options)
