"""Every run's raw figures, and the medians that the report is made of."""

import math
from dataclasses import dataclass, field
from statistics import median

Figures = dict[str, float]
BASELINE = "baseline"
# The measurements that bring their own traffic are filed under these in place of a workload.
MAP, REPLAY = "map", "replay"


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

    def _above_baseline(self, workload: str, forwarder: str, figure: str, base_figure: str) -> float | None:
        gross, base = self.median(workload, forwarder, figure), self.median(workload, BASELINE, base_figure)
        return None if gross is None or base is None else gross - base

    def cpu(self, workload: str, forwarder: str) -> float | None:
        return self._above_baseline(workload, forwarder, "gross_cpu_us", "gross_cpu_us")

    def added_delay(self, workload: str, forwarder: str, rank: int) -> float | None:
        """Less the direct path's median at either rank: taking off its tail would flatter the forwarder's."""
        return self._above_baseline(workload, forwarder, f"gross_delay_p{rank}_us", "gross_delay_p50_us")
