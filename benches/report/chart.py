"""An SVG chart of berthgate's CPU for a request, as a ratio to the better peer's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

WIDTH = 740
LEFT = 190
RIGHT = 630
TOP = 62
ROW = 28
# Mid tones on no background. A page's theme need not be the system's, which is all that a media query sees.
INK = "#767d86"
MET = "#2f86d6"
MISSED = "#d2691e"
TITLE = "CPU a request: berthgate over the better of nginx and HAProxy"
LEGEND = "Lower is better. Bars are medians, lines span the rounds, and triangles mark the targets."


@dataclass(frozen=True)
class Bar:
    title: str
    median: float
    lowest: float
    highest: float
    target: float


def render(bars: Sequence[Bar]) -> str:
    largest = max(max(bar.median, bar.target) for bar in bars)
    step = 0.25 * math.ceil(largest / 2)
    ticks = [step * number for number in range(math.floor(largest / step) + 2)]
    bottom = TOP + ROW * len(bars)

    def x(value: float) -> float:
        return round(LEFT + (RIGHT - LEFT) * min(value / ticks[-1], 1), 1)

    parts = [_text(8, 20, TITLE, 'font-size="15" font-weight="600"'), _text(8, 40, LEGEND)]
    for tick in ticks:
        parts.append(f'<path d="M{x(tick)} {TOP - 6}V{bottom}" stroke="{INK}" opacity="0.25"/>')
        parts.append(_text(x(tick), bottom + 18, f"{tick:g}", 'text-anchor="middle"'))
    for number, bar in enumerate(bars):
        y = TOP + ROW * number + ROW // 2
        met = round(bar.median, 2) <= bar.target
        parts += [
            _text(LEFT - 10, y + 4, bar.title, 'text-anchor="end"'),
            f'<path d="M{LEFT} {y}H{x(bar.median)}" stroke="{MET if met else MISSED}" stroke-width="14"/>',
            f'<path d="M{x(bar.lowest)} {y + 10}H{x(bar.highest)}" stroke="{INK}" stroke-width="1.5"/>',
            f'<path d="M{x(bar.target)} {y - 7}l-4 -6h8z"/>',
            _text(RIGHT + 14, y + 4, f"{bar.median:.2f}{'' if met else ' missed'}", 'font-weight="600"'),
        ]
    parts.append(f'<path d="M{x(1)} {TOP - 6}V{bottom}" stroke="{INK}" stroke-dasharray="4 3"/>')
    size = f'width="{WIDTH}" height="{bottom + 28}" viewBox="0 0 {WIDTH} {bottom + 28}"'
    style = f'font-family="system-ui, sans-serif" font-size="13" fill="{INK}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" role="img" {size} {style}>'
    return "\n".join([opening, f"<title>{TITLE}</title>", *parts, "</svg>\n"])


def _text(x: float, y: float, text: str, attributes: str = "") -> str:
    return f'<text x="{x}" y="{y}" {attributes}>{escape(text)}</text>'
