"""A real `fit` process that halts at a chosen checkpoint, so that no test has to race one."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

from streamclust.cli import main
from streamclust.engine.context import Context


@contextmanager
def halted(condition, *arguments):
    """A fit, stopped after the first checkpoint whose `run` meets the `condition`, an expression.

    SIGCONT lets it go on. It is killed on leaving.
    """
    fit = ["fit", *arguments, "--checkpoint-every", "0s"]
    command = [sys.executable, "-P", __file__, condition, *fit]
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            how = os.waitpid(process.pid, os.WUNTRACED)[1]
            assert os.WIFSTOPPED(how), f"{condition} never held: {process.stderr.read()}"
            yield process
        finally:
            process.kill()


def go_on(process):
    """The exit status and the messages of a halted fit, once it has run to its end."""
    process.send_signal(signal.SIGCONT)
    said = process.communicate()[1]
    return process.returncode, said


if __name__ == "__main__":
    commit, condition = Context.commit, sys.argv.pop(1)

    def commit_and_halt(work):
        commit(work)
        if work.manifest.run and eval(condition, {"run": work.manifest.run}):
            Context.commit = commit
            os.kill(os.getpid(), signal.SIGSTOP)

    Context.commit = commit_and_halt
    sys.exit(main())
