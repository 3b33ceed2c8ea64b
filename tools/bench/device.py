"""One forwarder carrying a device's few calls: how often it wakes, and all the CPU that forwarding costs."""

import time
from collections import Counter
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from forwarder import Forwarder
from packets import speech
from recordings import recorded_payloads
from results import Figures
from rig import Rig
from subject import KERNEL, Mbsrelay, metrics
from system import Failure, Process, wait_until
from talker import ROUND_SECONDS, Talker
from traffic import open_sink
from workloads import Workload

PARTS = 5
DELIVERY_SECONDS = 0.5
# For the last HTTP request before the measurement, and for the last packet after it.
QUIET_SECONDS = 0.1
DUPLICATES = 'dropped_packets_total{reason="duplicate"}'


class Sample(NamedTuple):
    seconds: float
    process_ns: int
    # The tc program and local delivery run in the sender's context.
    sender_ns: int
    baseline_ns: int
    switches: Counter[str]

    @staticmethod
    def take(talker: Talker, process: Process) -> "Sample":
        _, sender_ns, baseline_ns = talker.progress()
        return Sample(time.monotonic(), process.lifetime_cpu_ns(), sender_ns, baseline_ns, process.context_switches())


def _cost(start: Sample, end: Sample) -> float:
    """In baselines. After a sleep the same work takes twice as long at one time as at another, the baseline too."""
    gross = end.process_ns - start.process_ns + end.sender_ns - start.sender_ns
    return gross / (end.baseline_ns - start.baseline_ns) - 1


def _figures(samples: list[Sample]) -> Figures:
    """Of the whole run, since a median of its parts would leave out work that comes only every few seconds."""
    first, last = samples[0], samples[-1]
    seconds, baseline_ns = last.seconds - first.seconds, last.baseline_ns - first.baseline_ns
    parts = [_cost(start, end) for start, end in pairwise(samples)]
    return {
        "device_wakeups": sum((end.switches - start.switches).total() for start, end in pairwise(samples)) / seconds,
        "device_baseline_cpu_ms": baseline_ns / seconds / 1e6,
        "device_whole_cost": _cost(first, last),
        "device_least_cost": min(parts),
        "device_most_cost": max(parts),
        "device_process_cost": (last.process_ns - first.process_ns) / baseline_ns,
    }


def _exactly_once(sink: str, payloads: Iterable[bytes], calls: Iterable[int], numbers: range) -> int:
    """Gives the number of packets checked. Those from before the measurement are not."""
    due = Counter(speech(index + 1, number) for index in calls for number in numbers)
    came = Counter(each for each in payloads if int.from_bytes(each[2:4]) >= numbers.start)
    if came != due:
        missing, extra = (due - came).total(), (came - due).total()
        raise Failure(f"{sink} missed {missing:,} of {due.total():,} packets, and got {extra:,} that were not due")
    return due.total()


class DeviceTrial:
    def __init__(self, rig: Rig, forwarder: Forwarder, workload: Workload, seconds: float) -> None:
        self._rig, self._forwarder, self._workload, self._seconds = rig, forwarder, workload, seconds

    def measure(self, name: str) -> Figures:
        if name == "delivery":
            figures = self._run(DELIVERY_SECONDS, nullcontext())
            return {key: figures[key] for key in ("device_delivered", "device_kernel_share") if key in figures}
        return self._run(self._seconds, nullcontext())

    def profile(self, output: Path) -> None:
        self._run(self._seconds, self._rig.profiling(output))

    def _counters(self) -> Counter[str]:
        values = metrics(self._rig) if isinstance(self._forwarder, Mbsrelay) else {}
        return Counter({name: int(value) for name, value in values.items() if "_total" in name})

    def _run(self, seconds: float, observer: AbstractContextManager[None]) -> Figures:
        rig, workload = self._rig, self._workload
        with ExitStack() as stack:
            sink = open_sink(stack, rig, workload)
            running = self._forwarder.start(stack, rig, workload)
            with sink.recording() as arrivals:
                talker = Talker(stack, rig, workload)
                if not wait_until(lambda: sink.count() > 0, 15, 0.02):
                    running.process.check_alive()
                    raise Failure("nothing was forwarded within 15 s")
                # By then every Map has come and been applied.
                time.sleep(1.5 * ROUND_SECONDS)
                before = self._counters()
                time.sleep(QUIET_SECONDS)
                with observer:
                    first = talker.progress().next_number
                    samples = [Sample.take(talker, running.process)]
                    for _ in range(PARTS):
                        time.sleep(seconds / PARTS)
                        samples.append(Sample.take(talker, running.process))
                numbers = range(first, talker.stop().next_number)
                time.sleep(QUIET_SECONDS)
            counted = self._counters() - before

        # The gateway has stopped, so its recorder has written everything.
        calls = range(len(workload.conversations))
        delivered = sum(
            _exactly_once(f"the sink {to}", (each.payload for each in arrivals if each.to == to), [index], numbers)
            for index in calls
            for to in workload.conversations[index].sinks
        )
        if running.recordings:
            delivered += _exactly_once("the recorder", recorded_payloads(running.recordings), calls, numbers)
        # A leg that is not received would cost nothing, and no sink would notice.
        if counted[DUPLICATES] < (copies := (len(workload.legs) - 1) * len(calls) * len(numbers)):
            raise Failure(f"only {counted[DUPLICATES]:,} of {copies:,} copies from further legs were merged")
        figures = _figures(samples) | {"device_delivered": delivered}
        if self._forwarder.name == KERNEL:
            forwarded = {name: count for name, count in counted.items() if name.startswith("forwarded_packets_total")}
            by_kernel = sum(count for name, count in forwarded.items() if 'path="kernel"' in name)
            figures["device_kernel_share"] = by_kernel / max(1, sum(forwarded.values()))
        return figures
