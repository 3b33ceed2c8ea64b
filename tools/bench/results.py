"""Every run's raw figures, and the medians that the report is made of."""

import math
from dataclasses import dataclass, field
from statistics import median

Figures = dict[str, float]
BASELINE = "baseline"
# The measurements that bring their own traffic are filed under these in place of a workload.
MAP, MAP_WAIT, REPLAY = "map", "map-wait", "replay"
WITHOUT_WORKLOAD = (MAP, MAP_WAIT, REPLAY)


def percentile(values: list[float], rank: int) -> float:
    return sorted(values)[math.ceil(len(values) * rank / 100) - 1]


@dataclass
class Results:
    setting: dict[str, str]
    # By workload, forwarder and figure: one value a run.
    runs: dict[str, dict[str, dict[str, list[float]]]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def add(self, workload: str, forwarder: str, figures: Figures) -> None:
        cell = self.runs.setdefault(workload, {}).setdefault(forwarder, {})
        for name, value in figures.items():
            cell.setdefault(name, []).append(value)

    def values(self, workload: str, forwarder: str, figure: str) -> list[float]:
        return self.runs.get(workload, {}).get(forwarder, {}).get(figure, [])

    def median(self, workload: str, forwarder: str, figure: str) -> float | None:
        values = self.values(workload, forwarder, figure)
        return median(values) if values else None

    def cpu_runs(self, workload: str, forwarder: str) -> list[float]:
        """Each run's cost above its own baseline, scaled to the machine's median speed on that workload."""
        gross, own = (self.values(workload, forwarder, f"{part}_cpu_us") for part in ("gross", "baseline"))
        every = [value for cell in self.runs.get(workload, {}).values() for value in cell.get("baseline_cpu_us", [])]
        return [(total / base - 1) * median(every) for total, base in zip(gross, own, strict=True)]

    def cpu(self, workload: str, forwarder: str) -> float | None:
        runs = self.cpu_runs(workload, forwarder)
        return median(runs) if runs else None

    def device_cpu(self, workload: str, forwarder: str, part: str = "whole") -> float | None:
        """Milliseconds a second, scaled to the machine's median speed on that workload."""
        cost = self.median(workload, forwarder, f"device_{part}_cost")
        if cost is None:
            return None
        cells = self.runs[workload].values()
        return cost * median(value for cell in cells for value in cell.get("device_baseline_cpu_ms", []))

    def added_delay(self, workload: str, forwarder: str, rank: int) -> float | None:
        """Less the direct path's median at either rank: taking off its tail would flatter the forwarder's."""
        gross = self.median(workload, forwarder, f"gross_delay_p{rank}_us")
        base = self.median(workload, BASELINE, "gross_delay_p50_us")
        return None if gross is None or base is None else gross - base
