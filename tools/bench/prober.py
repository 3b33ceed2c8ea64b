"""Maps for fresh groups, one after another, from a process that nothing else in the benchmark can hold up."""

import gc
import multiprocessing
import os
import signal
import time
from contextlib import ExitStack
from multiprocessing.connection import Connection
from typing import NamedTuple

from mapping import PAUSE_SECONDS, WARM_UP, map_one
from rig import AIR, WIRE, Rig
from system import Failure, die_with_parent, wait_until
from traffic import packet_socket, tap

# It maps the groups with the indexes below this.
MOST_PROBES = 5000
PATIENCE_SECONDS = 5
# It sleeps between the packets of a stream, for a busy loop would starve whatever causes the event.
NAP_SECONDS = 0.0001


class Probe(NamedTuple):
    start_ns: int
    wait_us: float


class Prober:
    """It inherits the benchmark's core, which is not the gateway's, and has real-time priority there."""

    def __init__(self, stack: ExitStack, rig: Rig) -> None:
        self._air = stack.enter_context(packet_socket(rig.sender, AIR))
        self._wire = stack.enter_context(tap(rig.sink, WIRE))
        context = multiprocessing.get_context("fork")
        self._followed = context.RawValue("i", 0)
        self._is_stopped = False
        self._pipe, far_end = context.Pipe()
        stack.enter_context(self._pipe)
        process = context.Process(target=self._run, args=(far_end,))
        with far_end:
            process.start()
        stack.callback(process.join)
        stack.callback(process.kill)
        if not wait_until(lambda: self.followed() > WARM_UP, 2 * PATIENCE_SECONDS):
            raise Failure("the first Maps were not followed")

    def _run(self, pipe: Connection) -> None:
        die_with_parent()
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        gc.disable()
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        probes = []
        try:
            for index in range(MOST_PROBES):
                start_ns = time.time_ns()
                wait_us, _ = map_one(self._air, self._wire, index, PATIENCE_SECONDS, NAP_SECONDS)
                probes.append(Probe(start_ns, wait_us))
                self._followed.value = len(probes)
                if pipe.poll(PAUSE_SECONDS):
                    pipe.recv()
                    pipe.send(probes[WARM_UP:])
                    return
            raise Failure(f"it was not over after {MOST_PROBES:,} Maps")
        except Failure as failure:
            pipe.send(failure)

    def followed(self) -> int:
        """How many Maps have been followed. Until it is stopped, one more may be under way."""
        if not self._is_stopped and self._pipe.poll():
            self._answer()
        return int(self._followed.value)

    def stop(self) -> list[Probe]:
        self.followed()
        self._is_stopped = True
        self._pipe.send(None)
        return self._answer()

    def _answer(self) -> list[Probe]:
        try:
            answer: list[Probe] | Failure = self._pipe.recv()
        except EOFError:
            raise Failure("the prober ended without an answer") from None
        if isinstance(answer, Failure):
            raise answer
        return answer
