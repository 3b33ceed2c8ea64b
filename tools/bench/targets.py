"""The project's performance targets, judged on the figures of one run."""

from collections.abc import Iterator
from typing import NamedTuple

from results import MAP, MAP_WAIT, REPLAY, Results
from subject import KERNEL, SOCKET
from upheavals import UPHEAVALS
from workloads import Workload

ONE_PORT, PORTS, MERGED = "voice-1k-one-port", "voice-1k-ports", "voice-1k-two-bearers"
CROWDS = {"voice-10k-one-port": "one port", "voice-10k-ports": "a port each"}
PATHS = {SOCKET: "Socket path", KERNEL: "Kernel path"}


class Target(NamedTuple):
    """`must` and `aim` are upper limits, or with `at_least` lower ones."""

    title: str
    measured: float | None
    must: float
    aim: float | None = None
    unit: str = ""
    at_least: bool = False

    def _meets(self, limit: float) -> bool:
        assert self.measured is not None
        return self.measured >= limit if self.at_least else self.measured <= limit

    def verdict(self) -> str:
        if not self._meets(self.must):
            return "**no**"
        if self.aim is None:
            return "yes"
        return "yes, and the aim" if self._meets(self.aim) else "yes, not the aim"


def _ratio(part: float | None, whole: float | None) -> float | None:
    # A cost at or below the baseline is noise, and must not pass for a target met.
    return part / whole if part and whole and part > 0 and whole > 0 else None


def against_sockets(results: Results, workload: str, forwarder: str) -> float | None:
    """A device's CPU."""
    return _ratio(results.device_cpu(workload, forwarder), results.device_cpu(workload, SOCKET))


def _device_targets(results: Results, workloads: list[Workload]) -> Iterator[Target]:
    for each in workloads:
        title = f"Device, {each.title.lower()}:"
        yield Target(f"{title} wake-ups a second", results.median(each.name, KERNEL, "device_wakeups"), 25, 5)
        yield Target(f"{title} CPU against the socket path", against_sockets(results, each.name, KERNEL), 0.35, 0.2)


def _rate_targets(results: Results, workloads: list[Workload]) -> Iterator[Target]:
    for each in workloads:
        ours, theirs = (results.median(each.name, name, "sender_limited") for name in (SOCKET, "plain"))
        # Then both rates are the sender's, and their ratio is chance.
        if ours and theirs:
            continue
        caveat = " (ours is the sender's limit)" if ours else " (theirs is the sender's limit)" if theirs else ""
        ratio = _ratio(*(results.median(each.name, name, "rate_pps") for name in (SOCKET, "plain")))
        title = f"Socket path rate without loss against the plain loop's: {each.title}{caveat}"
        yield Target(title, ratio, 1, 1.3, at_least=True)


def _longest_wait(results: Results, forwarder: str) -> float | None:
    waits = [results.median(MAP_WAIT, forwarder, f"{each.name}_wait_ms") for each in UPHEAVALS]
    # The event that failed may have been the worst.
    return None if None in waits else max(wait or 0 for wait in waits)


def _cpu_targets(results: Results) -> Iterator[Target]:
    def against(title: str, ours: tuple[str, str], theirs: tuple[str, str], must: float, aim: float | None) -> Target:
        return Target(title, _ratio(results.cpu(*ours), results.cpu(*theirs)), must, aim)

    title, kernel = "Kernel path CPU, 1,000 ports, against", (PORTS, KERNEL)
    yield against(f"{title} the plain loop", kernel, (PORTS, "plain"), 1 / 6, 1 / 10)
    yield against(f"{title} GStreamer with one stream", kernel, ("voice-1", "gstreamer"), 1 / 7, 1 / 10)
    yield against(f"{title} the bare tc program", kernel, (PORTS, "tc"), 1.1, 0.9)
    title = "Kernel path CPU, 1,000 conversations on two bearers, for each packet received, against the plain loop"
    yield against(title, (MERGED, KERNEL), (MERGED, "plain"), 1 / 6, 1 / 10)
    for (crowd, ports), thousand in zip(CROWDS.items(), (ONE_PORT, PORTS), strict=True):
        title = f"Kernel path CPU, 10,000 conversations against 1,000, {ports}"
        yield against(title, (crowd, KERNEL), (thousand, KERNEL), 1.5, 1.2)
    for title, workload, peer, must, aim in (
        ("one stream, against GStreamer", "voice-1", "gstreamer", 0.4, 0.3),
        ("1,000 conversations on one port, against the plain loop", ONE_PORT, "plain", 0.75, 0.6),
        ("1,000 ports, against the plain loop", PORTS, "plain", 1, 0.85),
    ):
        yield against(f"Socket path CPU, {title}", (workload, SOCKET), (workload, peer), must, aim)


def _other_targets(results: Results) -> Iterator[Target]:
    for crowd, ports in CROWDS.items():
        if offered := results.median(crowd, KERNEL, "load_offered_pps"):
            title = f"Kernel path, lost or late, 10,000 talking, {ports} ({offered:,.0f} of 500,000 packets/s offered)"
            missed = sum(results.median(crowd, KERNEL, f"load_{fate}_percent") or 0 for fate in ("lost", "late"))
            yield Target(title, missed, 0, unit=" %")
    delay = results.added_delay("voice-100", SOCKET, 99)
    yield Target("Socket path added delay, 100 conversations, 99th percentile", delay, 200, unit=" µs")
    for name, path in PATHS.items():
        mapping = results.median(MAP, name, "map_p99_us")
        yield Target(f"{path}, Map to forwarding, 99th percentile", mapping, 2000, 1000, unit=" µs")
        title = f"{path}, longest wait of a Map during an event with 10,000 calls"
        yield Target(title, _longest_wait(results, name), 20, 5, unit=" ms")
        few = results.median("voice-16", name, "resident_mb")
        yield Target(f"{path} memory, 16 conversations", few, 12, unit=" MB")
        for crowd, ports in CROWDS.items():
            many = results.median(crowd, name, "resident_mb")
            yield Target(f"{path} memory, 10,000 conversations, {ports}", many, 40, 25, unit=" MB")
        yield Target(f"{path} wake-ups a second when idle", results.median("voice-16", name, "idle_wakeups"), 10)

    def replay(part: str, whole: str) -> float | None:
        return _ratio(results.median(REPLAY, REPLAY, part), results.median(REPLAY, REPLAY, whole))

    yield Target("Replay time against tshark", replay("replay_seconds", "tshark_seconds"), 1 / 20)
    growth = replay("replay_longer_peak_mb", "replay_peak_mb")
    yield Target("Replay memory, a file ten times longer (the same, within a tenth)", growth, 1.1)


def measured_targets(results: Results, workloads: list[Workload]) -> list[Target]:
    targets = (
        *_device_targets(results, workloads),
        *_cpu_targets(results),
        *_rate_targets(results, workloads),
        *_other_targets(results),
    )
    return [target for target in targets if target.measured is not None]
