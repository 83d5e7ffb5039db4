"""New processes, in which nothing has been traced, cached or allocated yet."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")


def new_process() -> ProcessPoolExecutor:
    """Return an executor that runs all that it is given in one new process."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def in_new_process(function: Callable[..., Result], *arguments: Any) -> Result:
    """Return the result of a call that has a process to itself."""
    with new_process() as process:
        return process.submit(function, *arguments).result()
