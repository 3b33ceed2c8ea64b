"""One forwarder carrying one workload, and the measurements taken on it."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from pathlib import Path
from sys import byteorder

from forwarder import Forwarder
from peers import Baseline
from results import Figures, percentile
from rig import DEAD_AIR, IN, Rig
from subject import KERNEL, Mbsrelay, forwarded_by_kernel
from system import Failure, wait_until
from traffic import InterfaceSink, Sender, Sent, Sink, open_sink
from workloads import BURST, VOICE_RATE, Workload

ATTEMPTS = 3
WARM_UP_SECONDS = 0.05
SLICE_SECONDS = 0.05
DELAY_RATE = 100 * VOICE_RATE
PROBE_SECONDS, MOST_PROBES, RATE_STEP, RATE_PRECISION = 0.15, 10, 1.25, 1.06
# Buffers hide an overload as short as a probe, so a rate is held only if no backlog is left this long after it.
BACKLOG_SECONDS = 0.005
LOAD_SECONDS, IDLE_SECONDS, PROFILE_SECONDS = 2, 3, 3


class Loss(Failure):
    """A run in which the sinks did not get exactly what was sent."""


def _without_counters(payload: bytes) -> bytes:
    return payload[:2] + payload[8:]


def _retried(run: Callable[[], Figures]) -> Figures:
    for _ in range(ATTEMPTS - 1):
        try:
            return run()
        except Loss:
            continue
    return run()


class Trial:
    def __init__(self, stack: ExitStack, rig: Rig, forwarder: Forwarder, workload: Workload, seconds: float) -> None:
        self._rig, self._workload, self._seconds = rig, workload, seconds
        self._on_kernel_path = forwarder.name == KERNEL
        self._direct = isinstance(forwarder, Baseline)
        legs = len(workload.legs) if forwarder.merges else 1
        self._copies = Fraction(1 if self._direct else workload.fan_out, legs)
        self._sink: Sink = InterfaceSink(rig.gateway, IN) if self._direct else open_sink(stack, rig, workload)
        self._forwarder, self._processes = forwarder, stack.enter_context(ExitStack())
        self._start()

    def _start(self) -> None:
        self._processes.close()
        running = self._forwarder.start(self._processes, self._rig, self._workload)
        self._process, self._burst = running.process, running.burst
        packets = [(running.unicast.get(to, to), data) for to, data in self._workload.packets]
        self._sender = Sender(self._processes, self._rig, packets)
        self._baseline = Sender(self._processes, self._rig, packets, DEAD_AIR)
        self._wait_for_first_packet()
        _retried(self._warm_up)

    def measure(self, name: str) -> Figures:
        runs: dict[str, Callable[[], Figures]] = {
            "delivery": self._warm_up,
            "cpu": lambda: self._cpu(self._seconds * self._forwarder.cpu_patience),
            "delay": self._delay,
            "rate": self._rate,
            "load": self._load,
            "memory": lambda: {"resident_mb": self._process.resident_bytes() / 1e6},
            "idle": self._idle,
        }
        if not self._on_kernel_path or name in ("memory", "idle"):
            return _retried(runs[name])
        counted, before = forwarded_by_kernel(self._rig), self._sink.count()
        figures = _retried(runs[name])
        delivered = max(1, (self._sink.count() - before) / self._workload.fan_out)

        def share() -> float:
            return (forwarded_by_kernel(self._rig) - counted) / delivered

        if self._workload.same_host or self._workload.merged:
            # The gateway may choose sockets for these calls; the report says so.
            return figures | {"kernel_share": share()}
        if not wait_until(lambda: share() >= 0.99, 2, 0.05):
            raise Failure(f"the kernel path forwarded only {share():.0%} of the packets")
        return figures

    def profile(self, output: Path) -> None:
        with self._rig.profiling(output):
            count = self._workload.rate * PROFILE_SECONDS
            self._sender.send(count, self._workload.rate, self._rig.measured_core, self._burst)

    def _whole(self, count: int) -> int:
        """Rounds up so that no leg is left owing a copy, which would count towards the next run."""
        step = len(self._workload.packets) if self._workload.merged else 1
        return math.ceil(count / step) * step

    def _forwards(self, patience: float) -> bool:
        self._process.check_alive()
        before = self._sink.count()
        self._sender.send(self._whole(1), self._workload.rate, self._rig.measured_core, self._burst)
        return wait_until(lambda: self._sink.count() > before, patience)

    def _wait_for_first_packet(self) -> None:
        if not wait_until(lambda: self._forwards(0.01), 15):
            raise Failure("nothing was forwarded within 15 s")
        self._settle(0.01)

    def _settle(self, quiet: float = 0.03) -> int:
        """Waits until nothing more arrives, and gives the sink's count."""
        count = self._sink.count()
        for _ in range(1000):
            time.sleep(quiet)
            previous, count = count, self._sink.count()
            if count == previous:
                return count
        raise Failure("packets keep arriving although none is sent")

    @contextmanager
    def _delivering(self, count: int) -> Iterator[None]:
        before, due = self._sink.count(), int(count * self._copies)
        yield
        wait_until(lambda: self._sink.count() - before >= due, 0.3)
        if self._sink.count() - before != due and (arrived := self._settle() - before) != due:
            raise Loss(f"{arrived:,} of {due:,} packets arrived")

    def _warm_up(self) -> Figures:
        """Touches every conversation, and checks that each packet reaches the right sinks unchanged."""
        workload, first = self._workload, self._sender.position
        count = self._whole(max(len(workload.conversations), int(workload.rate * WARM_UP_SECONDS)))
        with self._sink.recording() as arrivals, self._delivering(count):
            self._sender.send(count, workload.rate, self._rig.measured_core, self._burst)
        sinks = {
            leg.media: [leg.media] if self._direct else each.sinks
            for each in workload.conversations
            for leg in (each.legs[:1] if self._forwarder.merges else each.legs)
        }
        sent = (workload.packets[index % len(workload.packets)] for index in range(first, first + count))
        due = Counter((sink, _without_counters(payload)) for to, payload in sent for sink in sinks.get(to, []))
        if wrong := due - Counter((each.to, _without_counters(each.payload)) for each in arrivals):
            raise Loss(f"{wrong.total():,} packets were changed or went astray")
        return {"delivered": len(arrivals)}

    def _cpu(self, seconds: float) -> Figures:
        """A shared machine's speed drifts by a third within seconds, so the baseline is taken in turns with it."""
        count = self._whole(math.ceil(self._workload.rate * SLICE_SECONDS / BURST) * BURST)
        order = count, self._workload.rate, self._rig.measured_core, self._burst
        slices, gross, baseline = math.ceil(seconds / SLICE_SECONDS), 0, 0
        for _ in range(slices):
            baseline += self._baseline.send(*order).cpu_ns
            gross -= self._process.cpu_ns()
            with self._delivering(count):
                gross += self._sender.send(*order).cpu_ns
                # A thread's time is added up when it goes to sleep.
                time.sleep(0.002)
            gross += self._process.cpu_ns()
        return {"gross_cpu_us": gross / slices / count / 1000, "baseline_cpu_us": baseline / slices / count / 1000}

    def _delay(self) -> Figures:
        # The workload that exists for its delay gets enough packets for a steady 99th percentile.
        count = math.ceil(DELAY_RATE * self._seconds * (2 if self._workload.measures == ("delay",) else 0.4))
        with self._sink.recording() as arrivals, self._delivering(count):
            self._sender.send(count, DELAY_RATE, self._rig.measured_core, burst=1, stamp=True)
        delays = [(each.time_ns - int.from_bytes(each.payload[-8:], byteorder)) / 1000 for each in arrivals]
        return {"gross_delay_p50_us": percentile(delays, 50), "gross_delay_p99_us": percentile(delays, 99)}

    def _probe(self, count: int, rate: float) -> tuple[Sent, float]:
        """Sends from the other core. Also gives the share that arrived in time."""
        before, due = self._sink.count(), int(count * self._copies)
        sent = self._sender.send(count, rate, self._rig.other_core, self._burst)
        time.sleep(BACKLOG_SECONDS)
        arrived = self._sink.count() - before
        if arrived < due:
            self._settle(0.01)
            # rtpengine never reads a socket again once its buffer has been full. mbsrelay gets no such help.
            if not isinstance(self._forwarder, Mbsrelay) and not self._forwards(0.05):
                self._start()
        return sent, arrived / due

    def _rate(self) -> Figures:
        pace, _ = self._probe(4096, 0)
        flat_out, share = self._probe(math.ceil(pace.rate * PROBE_SECONDS), 0)
        if share == 1:
            return {"rate_pps": flat_out.rate, "sender_limited": 1}
        # What got through under overload is near the answer. Step until it is bracketed, then bisect.
        held, failed, rate = 0.0, math.inf, max(flat_out.rate * share, self._workload.rate)
        for _ in range(MOST_PROBES):
            # A second try keeps one stall of the host from deciding the search.
            for _ in range(2):
                sent, share = self._probe(math.ceil(rate * PROBE_SECONDS), rate)
                if share == 1:
                    break
            if share < 1:
                failed = rate
            elif sent.rate * RATE_PRECISION < rate:
                return {"rate_pps": max(held, sent.rate), "sender_limited": 1}
            else:
                held = rate
            if failed <= held * RATE_PRECISION:
                break
            rate = held * RATE_STEP if failed == math.inf else math.sqrt(held * failed) or failed / RATE_STEP
        if not held:
            raise Failure(f"no rate down to {failed:,.0f} packets a second was held")
        return {"rate_pps": held, "sender_limited": 0}

    def _load(self) -> Figures:
        """Every conversation talks at once, or as near to that as the sender gets."""
        wanted = len(self._workload.conversations) * VOICE_RATE
        before, count, seconds = self._sink.count(), 0, 0.0
        while seconds < LOAD_SECONDS:
            sent = self._sender.send(wanted // 4, wanted, self._rig.other_core, self._burst)
            count, seconds = count + sent.count_sent, seconds + sent.seconds
        time.sleep(10 * BACKLOG_SECONDS)
        in_time = self._sink.count() - before
        arrived = self._settle() - before
        return {
            "load_offered_pps": min(count / seconds, wanted),
            "load_lost_percent": 100 * (count - arrived) / count,
            "load_late_percent": 100 * (arrived - in_time) / count,
        }

    def _idle(self) -> Figures:
        time.sleep(0.5)
        before = self._process.context_switches()
        time.sleep(IDLE_SECONDS)
        return {"idle_wakeups": (self._process.context_switches() - before).total() / IDLE_SECONDS}
