"""The order of the measurements: each repetition visits every workload and forwarder, so drift hits all alike."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import map_wait
import mapping
import replay
from device import DeviceTrial
from forwarder import Forwarder
from peers import Baseline
from results import MAP, MAP_WAIT, REPLAY, Results
from rig import Rig
from subject import Mbsrelay
from system import Failure
from trial import Trial
from upheavals import UPHEAVALS
from workloads import DEVICE, Workload

# In the order taken: overload comes last, so that it cannot colour the rest.
MEASURES = (DEVICE, "cpu", "delay", "memory", "idle", "rate", "load", MAP, MAP_WAIT, REPLAY)
# Each is already a series of runs, or a long one.
TAKEN_ONCE = (DEVICE, "idle", "rate", "load")


@dataclass
class Plan:
    workloads: list[Workload]
    forwarders: list[Forwarder]
    measures: list[str]
    runs: int
    seconds: float
    device_seconds: float
    binary: Path
    perf: Path | None

    def cells(self, run: int) -> Iterator[tuple[Workload, Forwarder, list[str]]]:
        for workload in self.workloads:
            cells = [(each, names) for each in self.forwarders if (names := self._measures(workload, each, run))]
            if cells and (names := self._measures(workload, Baseline(), run)):
                cells.append((Baseline(), names))
            for index in range(len(cells)):
                yield workload, *cells[(index + run) % len(cells)]

    def _measures(self, workload: Workload, forwarder: Forwarder, run: int) -> list[str]:
        if not forwarder.serves(workload):
            return []
        if self.measures == ["delivery"]:
            return [] if isinstance(forwarder, Baseline) else self.measures
        possible = set(workload.measures) & set(forwarder.measures) - set(TAKEN_ONCE if run else ())
        return [name for name in self.measures if name in possible]

    def _trial(self, stack: ExitStack, rig: Rig, forwarder: Forwarder, workload: Workload) -> Trial | DeviceTrial:
        if workload.on_device:
            return DeviceTrial(rig, forwarder, workload, self.device_seconds)
        return Trial(stack, rig, forwarder, workload, self.seconds)

    def carry_out(self, rig: Rig, results: Results) -> None:
        start = time.monotonic()

        @contextmanager
        def step(title: str) -> Iterator[None]:
            print(f"{time.monotonic() - start:5.1f} s  run {run + 1} of {self.runs}: {title}", file=sys.stderr)
            try:
                yield
            except Failure as failure:
                results.failures.append(f"{title}, run {run + 1}: {failure}")
                print(f"         failed: {failure}", file=sys.stderr)

        for run in range(self.runs):
            for workload, forwarder, names in self.cells(run):
                with step(f"{workload.name}, {forwarder.name}"), ExitStack() as stack:
                    trial = self._trial(stack, rig, forwarder, workload)
                    for name in names:
                        results.add(workload.name, forwarder.name, trial.measure(name))
                    if self.perf and run == 0 and not isinstance(forwarder, Baseline):
                        trial.profile(self.perf)
            for forwarder in self.forwarders:
                if MAP in self.measures and isinstance(forwarder, Mbsrelay):
                    with step(f"{MAP}, {forwarder.name}"):
                        results.add(MAP, forwarder.name, mapping.measure(rig, forwarder))
                if MAP_WAIT in self.measures and isinstance(forwarder, Mbsrelay):
                    for upheaval in UPHEAVALS:
                        with step(f"{MAP_WAIT}, {upheaval.name}, {forwarder.name}"):
                            results.add(MAP_WAIT, forwarder.name, map_wait.measure(rig, upheaval(rig, forwarder)))
            if REPLAY in self.measures:
                with step(REPLAY):
                    results.add(REPLAY, REPLAY, replay.measure(rig, self.binary))
