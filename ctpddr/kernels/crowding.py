"""Leave cores to other processes that are using them.

A team of threads meets many times a millisecond. If one of them has to queue for a core, the others
wait out its turn, and the team is slower than one thread alone. Linux says how long each thread
has queued. Elsewhere the team never shrinks.
"""

import math
import threading
import time
from contextlib import suppress

_WINDOW = 0.05  # seconds over which queueing is judged
_CROWDED = 0.3  # threads in the queue, on average
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 4.0  # seconds until the whole team is tried again


class Crowding:
    """How many threads of one team find a core.

    Attributes:
        members: The system's numbers of the threads.
    """

    def __init__(self) -> None:
        self.members = {threading.get_native_id()}
        self._cores, self._pause, self._retry_at = math.inf, _FIRST_PAUSE, 0.0
        self._since = -math.inf
        self._queued: dict[int, float] = {}

    def cores(self, wanted: int) -> int:
        """How many of the `wanted` threads should work now."""
        now = time.perf_counter()
        if wanted > 1 and now - self._since >= _WINDOW:
            queued = self._newly_queued()
            if now - self._since < _LONGEST_PAUSE:  # Otherwise the team has been idle.
                self._judge(now, wanted, queued / (now - self._since))
            elif now >= self._retry_at:
                self._cores = math.inf
            self._since = now
        return int(min(wanted, self._cores))

    def _newly_queued(self) -> float:
        """The seconds since the last call. Threads that have ended leave the team."""
        before, found = self._queued, {n: queued_seconds(n) for n in tuple(self.members)}
        self._queued = {n: seconds for n, seconds in found.items() if seconds is not None}
        self.members -= found.keys() - self._queued.keys()
        return sum(seconds - before.get(n, seconds) for n, seconds in self._queued.items())

    def _judge(self, now: float, wanted: int, in_queue: float) -> None:
        working = min(wanted, self._cores)
        if in_queue > _CROWDED and working > 1:
            self._cores = max(1, working - math.ceil(in_queue - _CROWDED))
            self._retry_at, self._pause = now + self._pause, min(4 * self._pause, _LONGEST_PAUSE)
        elif working == wanted:
            self._pause = max(self._pause / 2, _FIRST_PAUSE)
        elif now >= self._retry_at:
            self._cores = math.inf


def queued_seconds(thread: int) -> float | None:
    """The time for which a thread of this process has been ready, but without a core."""
    with suppress(OSError, IndexError), open(f"/proc/self/task/{thread}/schedstat", "rb") as file:
        return int(file.read().split()[1]) / 1e9
    return None
