"""An SVG bar chart of CPU per packet, with a panel for each workload."""

from html import escape

from forwarder import Forwarder
from results import Results
from subject import KERNEL, SOCKET
from workloads import Workload

MARGIN, PANEL, LABEL, BAR, ROW, TOP = 24, 440, 156, 220, 21, 96
INK, FAINT, PEER = "#1f2328", "#59636e", "#b1bac4"
COLOURS = {KERNEL: "#0b4f9e", SOCKET: "#4a9be8"}

Bars = list[tuple[float, Forwarder]]


def _text(x: float, y: float, words: str, size: int = 12, style: str = "", colour: str = INK) -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" font-size="{size}" fill="{colour}" {style}>{escape(words)}</text>'


def _panel(x: int, y: int, title: str, bars: Bars) -> list[str]:
    shapes = [_text(x, y, title, 13, 'font-weight="bold"')]
    longest = max(0.01, *(cost for cost, _ in bars))
    for cost, forwarder in sorted(bars, key=lambda bar: bar[0]):
        y += ROW
        width = max(1, BAR * cost / longest)
        weight = 'font-weight="bold"' if forwarder.name in COLOURS else ""
        colour = COLOURS.get(forwarder.name, PEER)
        shapes += [
            _text(x + LABEL - 8, y, forwarder.title, style=f'text-anchor="end" {weight}'),
            f'<rect x="{x + LABEL}" y="{y - 11}" width="{width:.1f}" height="14" rx="2" fill="{colour}"/>',
            _text(x + LABEL + width + 6, y, f"{cost:.2f}" if cost < 10 else f"{cost:.1f}", style=weight),
        ]
    return shapes


def svg(results: Results, workloads: list[Workload], forwarders: list[Forwarder]) -> str:
    panels = [
        (workload.title, bars)
        for workload in workloads
        if (bars := [(cost, f) for f in forwarders if (cost := results.cpu(workload.name, f.name)) is not None])
    ]
    # Like with like: the crowded workloads, which few forwarders serve, share rows.
    panels.sort(key=lambda panel: -len(panel[1]))
    title = "CPU time per packet received, in microseconds"
    shapes = [
        _text(MARGIN, 36, title, 18, 'font-weight="bold"'),
        _text(MARGIN, 58, "Shorter is better. Each panel has its own scale.", colour=FAINT),
    ]
    y = TOP
    for first in range(0, len(panels), 2):
        pair = panels[first : first + 2]
        for column, panel in enumerate(pair):
            shapes += _panel(MARGIN + column * PANEL, y, *panel)
        y += ROW * (max(len(bars) for _, bars in pair) + 2)
    shapes.append(_text(MARGIN, y, f"{results.setting['Hardware']}; {results.setting['Kernel']}", 11, colour=FAINT))
    width, height = 2 * (MARGIN + PANEL), y + MARGIN
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}"'
            ' font-family="Helvetica, Arial, sans-serif" role="img">',
            f"<title>{title}</title>",
            f'<rect width="{width}" height="{height}" fill="#fff"/>',
            *shapes,
            "</svg>\n",
        ]
    )
