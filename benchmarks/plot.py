"""Draw the README's pictures: the demo, and the results pages' accuracy against docs/speed.json."""

import json
import re

import cv2
import numpy as np

from boness_st import BoNeSSST, data, match
from boness_st.pictures.draw import draw_keypoints, draw_matches, save_picture
from boness_st.pictures.plots import new_figure, save_figure
from common import DOCS

PANELS = {
    "detectors": ("results.md", "Detectors alone, all described by DISK", "ms without descriptors"),
    "features": ("matching-results.md", "Each with its own descriptor", "ms with descriptors"),
}
OURS = "paper", "default", "refined", "ours"
# Where labels would collide.
SIDES = {"sift": "right", "xfeat": "left", "paper": "left", "ours": "left"}
LABELS = {"ours": "refined + compact"}


def pooled(page: str) -> dict[str, list[float]]:
    """By row, the mAA at both budgets."""
    table = re.search(r"^\|.*pooled.*\n(\|.*\n)+", (DOCS / page).read_text("utf-8"), re.MULTILINE)[
        0
    ]
    header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in table.splitlines())
    column = next(index for index, name in enumerate(header) if name.startswith("pooled"))
    figures = {row[1]: [float(part) for part in row[column].split("/")] for row in rows}
    return figures | {"sift": figures.get("sift, ratio 0.85", figures["sift"])}


def draw_demo() -> None:
    """Keypoints on the left, matches on the right."""
    keypoints = draw_keypoints(data.LEFT, BoNeSSST().detect(data.LEFT, 1024))
    matches = draw_matches(data.LEFT, data.RIGHT, match(data.LEFT, data.RIGHT, top_k=256))
    gap = np.full((len(matches), 24, 3), 255, np.uint8)
    picture = np.hstack([keypoints[-len(matches) :], gap, matches])
    picture = cv2.resize(picture, None, None, 0.75, 0.75, cv2.INTER_AREA)
    save_picture(picture, DOCS / "figures/demo.jpg")


def draw_accuracy() -> None:
    times = json.loads((DOCS / "speed.json").read_text())
    figure, axes = new_figure(2, size=(4.8, 3.8))
    for panel, (kind, (page, title, label)) in zip(axes, PANELS.items(), strict=True):
        for name, (many, few) in pooled(page).items():
            if time := times[kind].get(name):
                colour, weight = ("tab:orange", "bold") if name in OURS else ("tab:gray", None)
                panel.plot([time, time], [many, few], color=colour, linewidth=0.6)
                panel.plot(time, many, "o", color=colour)
                panel.plot(time, few, "o", color=colour, markerfacecolor="white")
                text = {
                    "textcoords": "offset points",
                    "ha": SIDES.get(name, "center"),
                    "weight": weight,
                }
                panel.annotate(LABELS.get(name, name), (time, many), (0, 6), **text)
        panel.set(xscale="log", xlabel=f"{label}, at 640x480 on two cores", title=title)
        panel.set_ylabel("pose mAA (filled: 2,048 keypoints; open: 512)", fontsize=9)
        panel.margins(0.14, 0.1)
    save_figure(figure, DOCS / "figures/accuracy-time.png")


if __name__ == "__main__":
    draw_demo()
    draw_accuracy()
