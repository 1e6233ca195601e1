"""The one budget: a deadline, limits on work and states, free memory, and the progress bar.

A public function opens a `job`. Everything it calls, however deep, consults that job through
`tick`, `spend` and the `require_` functions, so no loop runs unwatched. Jobs nest: an inner one
never gets more time, work or states than the one around it. Each thread has its own budget.
"""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, TypeVar

from lpbandit.errors import (
    CrossCheckError,
    SolverError,
    StoppedEarly,
    TimeLimitError,
    TooLargeError,
)
from lpbandit.support import checks, memory
from lpbandit.support.work import STEPS_PER_EFFORT

QUIET_SECONDS = 2.0
BYTES_PER_STATE = 150
STILL_WORKS = (
    "The indices, relax, simulate and rank_policies work at any size, and compare gives "
    "bounds and a simulated value."
)
# Only a step that can be done without has its effort limited, so this ends up in a note.
_NO_EFFORT = "It needs more effort than it was given."
# Asking the system for its free memory takes longer than allocating this much.
_ALWAYS_FITS = 50e6
_USABLE_MEMORY, _USUAL_MEMORY = 0.85, 8e9
_ITEMS_PER_TICK = 64
_T = TypeVar("_T")
# How long this process has spent compiling kernels. `engines.compiling` keeps it up to date.
compiling = SimpleNamespace(seconds=0.0)


class _Meter(threading.local):
    """The steps of work that this thread has done. They are whole, so that sums are exact."""

    steps = 0
    # How often it lacked the memory for something that a usual machine would have had room for.
    shortages = 0


_meter = _Meter()


class Job:
    """What one public call has proven so far, and what it is doing now."""

    def __init__(self, bar: _Bar | None) -> None:
        self.bar = bar
        self.lower, self.upper = -math.inf, math.inf
        self.policy: Any = None
        self.offset, self.tolerance = 0.0, 0.0

    def follow(self, offset: float, tolerance: float, as_policy: Callable[[Any], Any]) -> None:
        """Let the engines `narrow` this job's interval, which is to close to `tolerance`.

        They report gains, which exceed reward rates by `offset`, and decisions for `as_policy`.
        """
        self.offset, self.tolerance, self.as_policy = offset, tolerance, as_policy

    def record(self, lower: float = -math.inf, upper: float = math.inf, policy: Any = None) -> None:
        """Note proven bounds on the optimal reward rate, and a better policy than the last."""
        self.lower, self.upper = max(self.lower, lower), min(self.upper, upper)
        if policy is not None:
            self.policy = policy

    def has_interval(self) -> bool:
        return math.isfinite(self.upper - self.lower)


@dataclass(frozen=True)
class _Budget:
    job: Job | None = None
    deadline: float = math.inf
    time_limit: float = math.inf
    most_states: float = math.inf
    # The reading of the meter past which the work must stop.
    last_step: float = math.inf
    is_quiet: bool = False

    def tightened(
        self, seconds: float, states: float = math.inf, effort: float = math.inf
    ) -> _Budget:
        tighter = replace(self, most_states=states) if states < self.most_states else self
        if effort * STEPS_PER_EFFORT < steps_left():
            tighter = replace(tighter, last_step=_meter.steps + int(effort * STEPS_PER_EFFORT))
        if seconds < math.inf and (deadline := now() + seconds) < self.deadline:
            return replace(tighter, deadline=deadline, time_limit=seconds)
        return tighter


_NO_LIMITS = _Budget()
_current = ContextVar("budget", default=_NO_LIMITS)


@contextmanager
def _in_force(budget: _Budget) -> Iterator[None]:
    token = _current.set(budget)
    try:
        yield
    except MemoryError:
        raise TooLargeError("Memory ran out.", STILL_WORKS) from None
    finally:
        _current.reset(token)


@contextmanager
def job(name: str, time_limit: float | None = None, progress: bool | None = None) -> Iterator[Job]:
    """Run a public call. If it stops early, the error gets what the job has recorded."""
    seconds = math.inf if time_limit is None else checks.number("time_limit", time_limit)
    outer = _current.get()
    shares_bar = outer.job is not None and progress is None
    own_bar = _Bar(name) if not shares_bar and shows_progress(progress) else None
    this = Job(outer.job.bar if outer.job is not None and shares_bar else own_bar)
    is_quiet = outer.is_quiet if progress is None else not progress
    try:
        with _in_force(replace(outer.tightened(seconds), job=this, is_quiet=is_quiet)):
            yield this
    except StoppedEarly as error:
        if this.has_interval():
            if error.lower is not None and error.upper is not None:
                this.record(error.lower, error.upper)
            error.lower, error.upper = this.lower, this.upper
        error.policy = this.policy or error.policy
        raise
    finally:
        if own_bar is not None:
            own_bar.close()


@contextmanager
def part(
    seconds: float = math.inf,
    states: float = math.inf,
    *,
    effort: float = math.inf,
    quiet: bool = False,
) -> Iterator[None]:
    """Give one step of a job less time, states or effort than the job has. Or keep it `quiet`."""
    tighter = _current.get().tightened(seconds, states, effort)
    with _in_force(replace(tighter, is_quiet=True) if quiet else tighter):
        yield


@contextmanager
def uncounted() -> Iterator[None]:
    """For work whose result is cached: counting it would make a first call differ from the next."""
    steps = _meter.steps
    try:
        with _in_force(replace(_current.get(), last_step=math.inf)):
            yield
    finally:
        _meter.steps = steps


def attempt(
    work: Callable[[], _T],
    seconds: float = math.inf,
    states: float = math.inf,
    *,
    effort: float = math.inf,
) -> _T | TooLargeError | SolverError:
    """The result of a step that the job can do without, or the error that says why there is none.

    The end of the job's own time or effort, and a failed cross-check, still raise.
    """
    try:
        with part(seconds, states, effort=effort):
            return work()
    except CrossCheckError:
        raise
    except (TooLargeError, SolverError) as error:
        if isinstance(error, TimeLimitError) and (ours := _ran_out()):
            ours.lower, ours.upper, ours.policy = error.lower, error.upper, error.policy
            raise ours from None
        return error


def tick(stage: str | None = None) -> None:
    """Raise `TimeLimitError` once time or effort is up. Long loops call this every second."""
    if error := _ran_out():
        raise error from None
    current = _current.get().job
    if current is not None and current.bar is not None:
        current.bar.draw(current, stage)


def paced(items: Iterable[_T]) -> Iterator[_T]:
    """The items, with a `tick` now and then. A short loop is never interrupted."""
    for number, item in enumerate(items, 1):
        if number % _ITEMS_PER_TICK == 0:
            tick()
        yield item


def spend(steps: float) -> None:
    """Count work at the rates of `support.work`, and `tick`.

    The count must not depend on the clock, the number of threads, or what is cached.
    """
    _meter.steps += int(steps)
    tick()


def _ran_out() -> TimeLimitError | None:
    budget = _current.get()
    if budget.deadline < math.inf and now() >= budget.deadline:
        return out_of_time()
    return TimeLimitError(_NO_EFFORT) if _meter.steps > budget.last_step else None


def out_of_time() -> TimeLimitError:
    limit = _current.get().time_limit
    return TimeLimitError(f"The time limit of {limit:g} s ran out.", remedy="Allow more time.")


def announce(message: str) -> bool:
    """Write a line to standard error, unless the job is to be quiet. Says whether it did."""
    budget = _current.get()
    if budget.is_quiet or sys.stderr is None:
        return False
    if budget.job is not None and budget.job.bar is not None:
        budget.job.bar.clear()
    with suppress(OSError):
        print(message, file=sys.stderr, flush=True)
    return True


def now() -> float:
    return time.monotonic()


def seconds_run() -> float:
    """A clock that stands still while kernels compile."""
    return now() - compiling.seconds


def seconds_left() -> float:
    return _current.get().deadline - now()


def steps_done() -> int:
    return _meter.steps


def shortages() -> int:
    return _meter.shortages


def steps_left() -> float:
    return _current.get().last_step - _meter.steps


def narrow(lower: float = -math.inf, upper: float = math.inf, decisions: Any = None) -> None:
    """Report proven bounds on the optimal gain, and the `decisions` that earn the lower one.

    They count only if the job in force follows them: a solve under other rewards does not.
    """
    following = _current.get().job
    if following is not None and following.tolerance:
        policy = None if decisions is None else following.as_policy(decisions)
        following.record(lower - following.offset, upper - following.offset, policy)


def require_effort(effort: float) -> None:
    """Do not begin what is unlikely to finish within the effort that is left."""
    if effort * STEPS_PER_EFFORT > steps_left():
        raise TimeLimitError(_NO_EFFORT)


def require_memory(states: int, bytes_per_state: int, task: str) -> None:
    """Raise `TooLargeError` unless `task` fits in memory."""
    require_bytes(states * bytes_per_state, f"{task} needs {count_text(states)} states and")


def require_bytes(size: int, needs: str, remedy: str = STILL_WORKS, key: str | None = None) -> None:
    """The same in other words. The message starts with `needs`, and goes on with the memory."""
    if size > _ALWAYS_FITS and size > _USABLE_MEMORY * (free := memory.available_bytes()):
        _meter.shortages += size <= _USUAL_MEMORY
        reason = (
            f"{needs} {count_text(-(-size // 10**9))} GB of memory; {free / 1e9:.1f} GB is free."
        )
        raise TooLargeError(reason, remedy, key=key)


def require_states(states: int, bytes_per_state: int, task: str) -> None:
    """Raise `TooLargeError` unless a chain of this size is within the budget and memory."""
    if states > _current.get().most_states:
        raise TooLargeError(
            f"{task} needs {count_text(states)} states, which is too many.", STILL_WORKS
        )
    require_memory(states, bytes_per_state, task)


def count_text(count: int) -> str:
    """A count for people, even one too large for a float."""
    return f"{count:,}" if count < 10**15 else f"about 10^{round(math.log10(count))}"


def shows_progress(progress: bool | None) -> bool:
    """`None` means a bar for a person at a terminal or notebook, and none in a log."""
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Bar:
    """Appears after `QUIET_SECONDS`, and fills with the digits of the optimum that are proven."""

    def __init__(self, name: str) -> None:
        self._name, self._stage = name, ""
        self._started = time.monotonic()
        self._tqdm: Any = None

    def draw(self, current: Job, stage: str | None) -> None:
        self._stage = self._stage if stage is None else stage
        elapsed = time.monotonic() - self._started
        if elapsed <= QUIET_SECONDS:
            return
        is_new = self._tqdm is None
        if is_new:
            from tqdm import tqdm

            self._tqdm = tqdm(total=1.0, leave=False, file=sys.stderr, miniters=0, bar_format=" ")
            self._tqdm.start_t -= elapsed
        text, layout = f"{self._name} {self._stage}".strip(), "{desc} {elapsed}"
        if current.tolerance and current.has_interval():
            gain = max(abs(current.upper + current.offset), 1e-300)
            width = max((current.upper - current.lower) / gain, 1e-16)
            self._tqdm.n = min(1.0, max(0.0, math.log(width, current.tolerance)))
            text += f" [{current.lower:.8g}, {current.upper:.8g}]"
            layout = "{desc} |{bar}| {elapsed}"
        self._tqdm.bar_format = layout
        self._tqdm.set_description_str(text, refresh=False)
        if is_new:
            self._tqdm.refresh()
        else:
            self._tqdm.update(0)

    def clear(self) -> None:
        if self._tqdm is not None:
            self._tqdm.clear()

    def close(self) -> None:
        if self._tqdm is not None:
            self._tqdm.close()
