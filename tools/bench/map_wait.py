"""The longest that a Map waits while the gateway is busy with something large."""

import time
from contextlib import ExitStack

from prober import Prober
from results import Figures
from rig import Rig
from system import Failure, wait_until
from upheavals import State, Upheaval

# Twice this is less than the 35 s after which mapped calls would end by themselves.
PATIENCE_SECONDS = 15
# Groups are left a second after their calls end. A look costs the gateway time, so the first should be the last.
FIRST_LOOK_SECONDS, LOOK_SECONDS = 2.5, 1


def _expect(rig: Rig, expected: State, when: str) -> None:
    if (found := State.read(rig)) != expected:
        raise Failure(f"{when} the event the gateway has {found}, and should have {expected}")


def _await_end(rig: Rig, prober: Prober, expected: State) -> int:
    """Gives the time at which the look began that found the event over."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    time.sleep(FIRST_LOOK_SECONDS)
    while True:
        look_ns, fewest = time.time_ns(), expected.with_probes(prober.followed())
        found = State.read(rig)
        most = expected.with_probes(prober.followed() + 1)
        if all(low <= value <= high for low, value, high in zip(fewest, found, most, strict=True)):
            return look_ns
        if time.monotonic() > deadline:
            raise Failure(f"{PATIENCE_SECONDS} s after the event the gateway has {found}, and should have {fewest}")
        time.sleep(LOOK_SECONDS)


def measure(rig: Rig, upheaval: Upheaval) -> Figures:
    with ExitStack() as stack:
        upheaval.prepare(stack)
        wait_until(lambda: State.read(rig) == upheaval.before, PATIENCE_SECONDS, 0.2)
        _expect(rig, upheaval.before, "before")
        prober = Prober(stack, rig)
        upheaval.cause()
        end_ns = _await_end(rig, prober, upheaval.after)
        probes = prober.stop()
        _expect(rig, upheaval.after.with_probes(prober.followed()), "after")
        upheaval.check()
    waits = [probe.wait_us for probe in probes if probe.start_ns < end_ns]
    return {f"{upheaval.name}_wait_ms": max(waits) / 1000, f"{upheaval.name}_maps": len(waits)}
