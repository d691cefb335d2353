"""Argument parsing and terminal output. A command imports the engine only when it runs."""

import gc
import os
import sys
import threading
import traceback
from collections.abc import Sequence
from contextlib import suppress

from streamclust.cli import (
    correlations,
    describe,
    fit,
    inspect,
    predict,
    report,
    results,
    save,
    status,
)
from streamclust.cli.arguments import Parser
from streamclust.cli.terminal import say, secure_streams, show_json, without_passwords
from streamclust.errors import StreamclustError
from streamclust.runtime.version import VERSION

_COMMANDS = (inspect, fit, status, results, describe, report, predict, save, correlations)

_EXAMPLES = """\
examples:
  streamclust inspect orders.parquet
  streamclust fit orders.parquet --key order_id --item sku --job jobs/orders --output labels.csv
  streamclust describe jobs/orders
  streamclust fit --help

exit status: 0 on success, 75 after a pause, 3 if --guard held the result, 2 if the command or its
input is at fault, else 1
"""


def build_parser() -> Parser:
    parser = Parser(
        prog="streamclust",
        description="Cluster huge transactional and categorical tables, in flat memory.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"streamclust {VERSION}")
    parser.add_argument("--debug", action="store_true", help="show a traceback with an error")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # the process is ours
        secure_streams()
        sys.meta_path.insert(0, _WithoutPandas())
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads would only spin
        gc.set_threshold(50_000)  # imports make many objects and little garbage
    arguments = None
    try:
        arguments = build_parser().parse_args(argv)
        for flag in getattr(arguments, "repeated", ()):
            say(f"warning: {flag} takes one value and was given several. Only the last counts.")
        code: int = arguments.run(arguments)
    except KeyboardInterrupt:
        code = 130
    except BrokenPipeError:
        code = 1
    except Exception as error:
        if arguments and arguments.debug:
            say(*traceback.format_exc().splitlines())
        code = error.exit_status if isinstance(error, StreamclustError) else 1
        say(
            f"error: {_message(error)}",
            *getattr(error, "__notes__", ()) if arguments is None else (),
        )
        if "--json" in (sys.argv if argv is None else argv):
            with suppress(OSError, StreamclustError):
                message = without_passwords(_message(error))
                show_json({"state": "failed", "error": message, "exit_status": code})
    if argv is None and any(thread.name == "streamclust" for thread in threading.enumerate()):
        # A read that would not be interrupted is still in native code, and would hold up or
        # crash the interpreter's shutdown. All that matters is on disk.
        os._exit(code)
    if argv is None:
        gc.freeze()  # collecting at exit would only take time
    return code


class _WithoutPandas:
    """Arrow imports pandas wherever it is installed, which takes longer than a small job does."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("The command line does not use pandas.", name=name)


def _message(error: Exception) -> str:
    if isinstance(error, StreamclustError):
        return error._with_flags
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. The last checkpoint is safe; try a lower --memory."
    cause = str(error).partition("\n")[0].rstrip(".")
    return (
        f"Unexpected {type(error).__name__}: {cause}. The last checkpoint is safe; --debug shows "
        "where this happened."
    )
