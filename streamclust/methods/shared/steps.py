"""Cuts an initialisation into steps that a job can pause between and recall.

A resumed job runs a task again from the top, with no chance to pause until it reaches a step that
it cannot recall. So a task does little between its steps.
"""

from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.methods.base import Dataset, Labels

T = TypeVar("T")
Step = Callable[[], NDArray[Any]]
#: Yields each of its steps, is sent that step's result, and at last returns its own.
Task = Generator[Step, NDArray[Any], T]

#: What a step may do, in additions of one item's count for one cluster: 0.05 to 0.5 seconds.
WORK = 200_000_000
# About the most bytes that one step holds.
_STEP_MEMORY = 128 << 20


def parts(size: int, work: int) -> list[slice]:
    """Cut `size` things, which are `work` in all, into a step's worth each."""
    each = max(1, size * WORK // max(1, work))
    return [slice(start, min(size, start + each)) for start in range(0, size or 1, each)]


def in_parts(size: int, work: int, compute: Callable[[slice], NDArray[Any]]) -> Task[NDArray[Any]]:
    """The results for all the `parts`, end to end."""
    results = []
    for part in parts(size, work):
        results.append((yield partial(compute, part)))
    return np.concatenate(results)


def by_rows(rows: Rows, work: int, compute: Callable[[Rows], NDArray[Any]]) -> Task[NDArray[Any]]:
    return in_parts(len(rows), work, lambda part: compute(rows.slice(part.start, part.stop)))


def passes(
    rows: Rows,
    labels: NDArray[Any],
    mover: Callable[[Labels], Callable[[Rows, Labels], int]],
    *,
    most: int,
    tolerance: float,
    work: int,
    afresh: bool = False,
) -> Task[NDArray[Any]]:
    """The labels after passes of so much `work` each, until one moves few enough of the rows.

    `mover` counts the rows under their labels, and gives what moves them. It is called by the
    first step that is not recalled, or with `afresh` by every step.
    """
    labels = labels.copy()
    current = cache(lambda: mover(labels.astype(np.int32)))

    def move(part: slice) -> NDArray[Any]:
        own = labels[part].astype(np.int32)
        current()(rows.slice(part.start, part.stop), own)
        return own.astype(labels.dtype)

    for _ in range(most):
        before = labels.copy()
        for part in parts(len(rows), work):
            labels[part] = yield partial(move, part)
            if afresh:
                current.cache_clear()
        if np.count_nonzero(labels != before) <= tolerance * len(rows):
            break
    return labels


def fused(task: Task[NDArray[Any]], work: int) -> Task[NDArray[Any]]:
    """The task, as a single step if it is little enough `work`."""
    if work > WORK:
        return (yield from task)
    return (yield partial(at_once, task))


def at_once(task: Task[T]) -> T:
    """The task's result, with no chance to pause."""
    try:
        step = next(task)
        while True:
            step = task.send(step())
    except StopIteration as stop:
        result: T = stop.value
        return result


def run_one(data: Dataset, name: str, task: Task[T]) -> T:
    return run(data, {name: task})[0]


def run(data: Dataset, tasks: Mapping[str, Task[T]]) -> list[T]:
    """Run tasks side by side. Neither results nor steps depend on the number of threads."""
    threads = max(1, min(data.layout.threads, data.layout.memory // _STEP_MEMORY))
    waiting, results = list(tasks)[::-1], {}
    running: dict[Future[NDArray[Any]], tuple[str, int]] = {}

    def go_on(name: str, number: int, answer: Any) -> None:
        """As far as the task's first step that the job cannot recall, and start that."""
        try:
            while True:
                number, step = number + 1, tasks[name].send(answer)
                answer = data.step(f"{name}, step {number}", _not_recalled)
        except StopIteration as stop:
            results[name] = stop.value
        except _NotRecalledError:
            running[pool.submit(step)] = name, number

    with ThreadPoolExecutor(threads) as pool:
        while waiting or running:
            if waiting and len(running) < threads:
                go_on(waiting.pop(), 0, None)
                continue
            done = next(as_completed(running))
            name, number = running.pop(done)
            go_on(name, number, data.step(f"{name}, step {number}", done.result))
    return [results[name] for name in tasks]


class _NotRecalledError(Exception):
    pass


def _not_recalled() -> NDArray[Any]:
    raise _NotRecalledError
