"""Compiled kernels and the threads that run them.

Kernels release the GIL and are serial. Parallel work is cut into pieces that do not depend on the
number of threads, so a result is the same, bit for bit, whatever `--nprocs` says.
"""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import partial
from itertools import islice
from threading import Event, Lock, RLock
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# Items in memory at once. It does not follow the threads, so that no result depends on them.
BATCH = 8

_interrupted: ContextVar[tuple[Event, ...]] = ContextVar("interrupted", default=())

# As an index in a kernel, it saves the test for counting from the end: up to half a loop's time.
unsigned: Any = np.uint32


class _FirstCompilation(event.Listener):
    """Says once why the call is slow. A kernel that is loaded from the cache does not get here."""

    said = False

    def on_start(self, started: event.Event) -> None:
        if not self.said and started.data["dispatcher"].__module__.startswith("laminar_app"):
            self.said = True
            logging.getLogger(__name__).info(
                "Compiling for this machine, which may take a minute. Later calls skip this."
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _FirstCompilation())


def kernel(function: Function, **options: Any) -> Function:
    """Compile `function` on first use, and keep the machine code where a folder can hold it."""
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # no writable cache folder
        return cast(Function, numba.njit(function, **options))
    cache: Any = getattr(compiled, "_cache", None)
    if hasattr(cache, "_load_overload"):  # else another numba, which loads in its own way
        cache.load_overload = partial(_load_machine_code, cache)
    return cast(Function, compiled)


def _load_machine_code(cache: Any, signature: Any, context: Any) -> Any:
    """numba would first ready its whole compiler and SciPy, which finished code does not need."""
    rtsys.initialize(context)
    return cache._load_overload(signature, context)


def inline_kernel(function: Function) -> Function:
    """A small `lean_kernel` that is pasted into the kernels that call it."""
    return kernel(function, forceinline=True, _nrt=False)


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no array, and so need not count references to those that it passes on.

    The counts are atomic, and threads that share an array wait for each other at every one.
    """
    return kernel(function, _nrt=False)


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be taken in any fixed order, so that they use vector instructions."""
    return kernel(function, fastmath={"reassoc"})


@lean_kernel
def wake_kernels() -> None:
    """The first kernel of a process starts numba's runtime. This one can, beside other work."""


class _Cores:
    """The cores that a call was given. All its nested work draws on the spare ones."""

    def __init__(self, count: int) -> None:
        self.count, self._spare, self._lock = count, count - 1, Lock()
        self.crews: list[_Crew] = []  # those at work, the oldest first

    def borrow(self) -> bool:
        with self._lock:
            found = self._spare > 0
            self._spare -= found
        return found

    def add(self, count: int) -> None:
        with self._lock:
            self._spare += count

    def offer(self) -> None:
        """Let a spare core join whatever work is left."""
        for crew in self.crews.copy():
            crew.recruit()


_cores: ContextVar[_Cores | None] = ContextVar("cores", default=None)


def thread_count() -> int:
    """How many threads may work at once, in all."""
    if cores := _cores.get():
        return cores.count
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Limit the work inside the block to `count` threads."""
    token = _cores.set(_Cores(max(1, count)))
    try:
        yield
    finally:
        _cores.reset(token)


@contextmanager
def spare_core() -> Iterator[bool]:
    """Whether there is one. If so, it is kept for the block."""
    cores = _cores.get() or _Cores(thread_count())
    found = cores.borrow()
    try:
        yield found
    finally:
        cores.add(found)


@contextmanager
def waiting() -> Iterator[None]:
    """Lend this thread's core to other work, while it only waits."""
    cores = _cores.get() or _Cores(1)
    cores.add(1)
    try:
        cores.offer()
        yield
    finally:
        cores.add(-1)


@contextmanager
def holding(lock: "RLock") -> Iterator[None]:
    """As `with lock`, but the core is lent out while another thread has it."""
    if not lock.acquire(blocking=False):
        with waiting():
            lock.acquire()
    try:
        yield
    finally:
        lock.release()


def awaited(future: Future[Result]) -> Result:
    """Its result. The core is lent out until that is there."""
    with nullcontext() if future.done() else waiting():
        return future.result()


def parallel_map(
    function: Callable[[Item], Result], items: Iterable[Item], most: int | None = None
) -> list[Result]:
    """`function` of each item, in order, at most `most` at a time.

    The caller works through them, and a helper joins whenever a core has fallen free.
    """
    stop_if_interrupted()
    if (cores := _cores.get()) is None:
        with threads(thread_count()):
            return parallel_map(function, items, most)
    return _Crew(function, items, cores, min(most or cores.count, cores.count)).results()


def in_batches(
    function: Callable[[Item], Result], items: Iterable[Item], size: int = BATCH
) -> Iterator[Result]:
    """`function` of each item, in parallel, with only a few at hand at a time."""
    items = iter(items)
    while results := parallel_map(function, islice(items, size)):
        yield from results


def side_by_side(one: Callable[[], Item], other: Callable[[], Result]) -> tuple[Item, Result]:
    """The results of two unlike jobs."""
    jobs: list[Callable[[], Any]] = [one, other]
    first, second = parallel_map(lambda job: job(), jobs)
    return first, second


# Threads are kept, since starting one can take milliseconds. `_Cores` limits how many work.
_HELPERS = ThreadPoolExecutor(2**16, "helper")


class _Crew:
    """The threads of one `parallel_map`. Closures would form a cycle, and keep the results."""

    def __init__(self, function: Callable, items: Iterable, cores: _Cores, most: int) -> None:
        self._function, self._cores, self._most = function, cores, most
        self._queue = deque(enumerate(items))
        self._results: list[Any] = [None] * len(self._queue)
        self._errors: dict[int, BaseException] = {}
        self._helpers: list[Future[None]] = []
        self._context, self._interrupted, self._lock = copy_context(), Event(), Lock()
        self._context.run(_interrupted.set, (*_interrupted.get(), self._interrupted))

    def results(self) -> list[Any]:
        self._cores.crews.append(self)
        try:
            try:
                self._work()
            finally:
                self._cores.crews.remove(self)
            self._dismiss_helpers()
        except KeyboardInterrupt as error:
            self._fail(0, error)
            wait(helper for helper in self._helpers if not helper.cancelled())
        if self._errors:
            raise self._errors[min(self._errors)]
        results = self._results
        del self._results, self._function  # a helper's thread may hold the crew a moment longer
        return results

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._queue or self._errors:
                    return
                number, item = self._queue.popleft()
            self.recruit()
            try:
                self._results[number] = self._context.copy().run(self._function, item)
            except BaseException as error:
                self._fail(number, error)

    def recruit(self) -> None:
        with self._lock:
            has_room = len(self._helpers) + 1 < self._most
            if self._queue and not self._errors and has_room and self._cores.borrow():
                self._helpers.append(_HELPERS.submit(self._help))

    def _dismiss_helpers(self) -> None:
        for helper in self._helpers:
            if helper.cancel():  # it never woke
                self._cores.add(1)
            else:
                awaited(helper)

    def _help(self) -> None:
        self._work()
        self._cores.add(1)
        if self in self._cores.crews:  # else the caller is waiting, and takes this core
            self._cores.offer()

    def _fail(self, number: int, error: BaseException) -> None:
        """An interrupt goes before all other errors, and those go by their items' order."""
        if isinstance(error, KeyboardInterrupt):
            number = -1
            self._interrupted.set()
        self._errors[number] = error


def stop_if_interrupted() -> None:
    """Only the main thread hears Ctrl-C. Long work in the others asks here."""
    if any(event.is_set() for event in _interrupted.get()):
        raise KeyboardInterrupt


def spans(count: int, size: int) -> list[slice]:
    """`range(count)` in consecutive pieces of `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
