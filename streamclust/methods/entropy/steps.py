"""Runs independent pieces of the initialisation side by side, in steps that a job can recall."""

from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from numpy.typing import NDArray

from streamclust.methods.base import Dataset

T = TypeVar("T")
Step = Callable[[], NDArray[Any]]
#: Yields each of its steps, is sent that step's result, and at last returns its own.
Task = Generator[Step, NDArray[Any], T]

# About the most that one step holds.
STEP_MEMORY = 128 << 20


def once(step: Step) -> Task[NDArray[Any]]:
    return (yield step)


def run(data: Dataset, tasks: Mapping[str, Task[T]]) -> list[T]:
    """Each task's result. Neither those nor the steps' names depend on the number of threads."""
    threads = max(1, min(data.layout.threads, data.layout.memory // STEP_MEMORY))
    names = list(tasks)
    results: dict[str, T] = {}
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, len(names), threads):
            answers: dict[str, Any] = dict.fromkeys(names[first : first + threads])
            number = 0
            while answers:
                steps = {}
                for name, answer in answers.items():
                    try:
                        steps[name] = tasks[name].send(answer)
                    except StopIteration as stop:
                        results[name] = stop.value
                number += 1
                answers = _together(data, pool, steps, number)
    return [results[name] for name in names]


def _together(
    data: Dataset, pool: ThreadPoolExecutor, steps: dict[str, Step], number: int
) -> dict[str, NDArray[Any]]:
    waiting = dict(steps)
    started: dict[str, Future[NDArray[Any]]] = {}

    def compute(name: str) -> NDArray[Any]:
        # The first step that the job cannot recall starts those after it too.
        if name in started:
            return started[name].result()
        started.update({other: pool.submit(step) for other, step in waiting.items()})
        return steps[name]()

    results = {}
    for name in steps:
        del waiting[name]
        results[name] = data.step(f"{name}, step {number}", partial(compute, name))
    return results
