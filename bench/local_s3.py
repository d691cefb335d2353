"""An S3 server in this process, on loopback, that can be made to fail."""

import logging
import os
import socket
import threading
import urllib.request
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote


def variables(endpoint: str) -> dict[str, str]:
    """With these, no client looks for any other address."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "dummy-key",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "STORAGE_EMULATOR_HOST": endpoint,
        "AZURE_STORAGE_CONNECTION_STRING": f"AccountName=a;AccountKey=AAAA;BlobEndpoint={endpoint}",
    }


@dataclass
class Request:
    method: str
    #: The bucket and the key.
    path: str
    query: str
    authorization: str
    #: Bytes of the answer's body.
    sent: int = 0


#: None lets a request be. A number cuts its answer after so many bytes. A pair is the answer.
Fault = Callable[[Request], int | tuple[str, str] | None]


class Server:
    def __init__(self) -> None:
        from moto.server import create_backend_app
        from obstore.store import S3Store
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._moto, self._store = create_backend_app("s3"), S3Store
        self.http = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.endpoint = f"http://127.0.0.1:{self.http.port}"
        self.requests: list[Request] = []
        self.fault: Fault = lambda request: None

    def new_bucket(self) -> str:
        """Its address."""
        name = f"bucket{uuid.uuid4().hex[:8]}"
        self.ask("PUT", name)
        return f"s3://{name}"

    def ask(self, method: str, path: str) -> bytes:
        request = urllib.request.Request(f"{self.endpoint}/{path}", method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
            return bytes(answer.read())

    def put(self, address: str, content: bytes | Path) -> str:
        """Of some bytes, a file, or all the files in a folder."""
        if isinstance(content, Path) and content.is_dir():
            for child in content.iterdir():
                self.put(f"{address}/{child.name}", child)
        else:
            store, key = self._open(address)
            store.put(key, content, use_multipart=False)
        return address

    def get(self, address: str) -> bytes:
        store, key = self._open(address)
        return bytes(store.get(key).bytes())

    def _open(self, address: str) -> tuple[Any, str]:
        bucket, _, key = address.removeprefix("s3://").partition("/")
        keys = {"access_key_id": "admin", "secret_access_key": "admin", "region": "us-east-1"}
        options: Any = keys | {"endpoint": self.endpoint, "aws_endpoint_url_s3": self.endpoint}
        return self._store(bucket, config=options, client_options={"allow_http": True}), key

    def _answer(self, environ: dict[str, Any], start: Any) -> Iterable[bytes]:
        names = ("REQUEST_METHOD", "PATH_INFO", "QUERY_STRING", "HTTP_AUTHORIZATION")
        request = Request(*(unquote(environ.get(name, "")) for name in names))
        self.requests.append(request)
        fault = None if "=admin/" in request.authorization else self.fault(request)
        if isinstance(fault, tuple):
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            start(fault[0], [("Content-Length", str(len(fault[1])))])
            yield fault[1].encode()
            return
        # Moto gives nothing to the anonymous.
        environ.setdefault("HTTP_AUTHORIZATION", "AWS4-HMAC-SHA256 Credential=a/a/us-east-1/s3/a")
        body = b"" if fault == 0 else b"".join(self._moto(environ, start))
        for at in range(0, len(body[:fault]), 1 << 20):
            piece = body[at : min(at + (1 << 20), fault or len(body))]
            request.sent += len(piece)
            yield piece
        if fault == 0 or (fault is not None and fault < len(body)):
            environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
            raise ConnectionError


@contextmanager
def local_s3() -> Iterator[Server]:
    """Meanwhile the environment leads to it, and holds no other cloud settings."""
    server, before = Server(), dict(os.environ)
    threading.Thread(target=server.http.serve_forever, args=[0.02], daemon=True).start()
    lead_to(server.endpoint)
    try:
        yield server
    finally:
        server.http.shutdown()
        server.http.server_close()
        _forget()
        os.environ.update({name: before[name] for name in before if _is_cloud(name)})


def lead_to(endpoint: str) -> None:
    _forget()
    os.environ.update(variables(endpoint))


def _is_cloud(name: str) -> bool:
    return name.startswith(("AWS_", "AZURE_", "GOOGLE_", "STORAGE_EMULATOR_"))


def _forget() -> None:
    for name in list(filter(_is_cloud, os.environ)):
        del os.environ[name]
