"""Hold the numerical libraries to one thread, where their number would change a result."""

from __future__ import annotations

import functools
import os
import threading
from contextlib import ExitStack
from typing import Any


class _OneThread:
    """Keeps BLAS and numba to one thread, since their number changes a sum's last digits.

    The setting belongs to the whole process, so it holds until the last thread has left.
    """

    def __init__(self, *, for_numba: bool) -> None:
        self._for_numba = for_numba
        self._lock = threading.Lock()
        self._holders = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
                if self._for_numba and os.environ.get("NUMBA_NUM_THREADS") != "1":
                    import numba

                    settings = vars(numba.config)
                    before = settings["NUMBA_NUM_THREADS"]
                    self._undo.callback(settings.update, NUMBA_NUM_THREADS=before)
                    settings.update(NUMBA_NUM_THREADS=1)
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()


@functools.cache
def _thread_pools() -> Any:
    # SciPy has a BLAS of its own, and only one that is loaded can be limited.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


one_thread = _OneThread(for_numba=True)
# For work that a `Team` shares out in fixed parts.
one_blas_thread = _OneThread(for_numba=False)
