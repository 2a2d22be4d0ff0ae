"""Draw the manual's pictures: the demo, a registration, and accuracy against time."""

import cv2
import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from boness_st import BoNeSSST, data, match
from boness_st.pictures import draw_keypoints, draw_matches, new_figure, save_figure, save_picture
from common import DOCS, read_rgb

OURS = "default", "refined", "paper", "invariant", "compact", "match", "ours"
LABEL_OFFSETS = {
    "ness-st": (-24, -4),
    "default": (-22, -4),
    "shi-tomasi": (-30, -4),
    "sift": (14, -4),
}


def first_figures(page: str, name: str) -> dict[str, list[float]]:
    """By row, the numbers in the first column of a page's table."""
    after = (DOCS / page).read_text("utf-8").split(f"<!-- {name} -->\n")[1]
    lines = after.split("\n\n")[0].splitlines()[2:]
    rows = (line.split("|") for line in lines)
    return {row[1].strip(): list(map(float, row[2].split("/"))) for row in rows}


def draw_demo() -> None:
    """Keypoints on the left, matches on the right."""
    keypoints = draw_keypoints(data.LEFT, BoNeSSST().detect(data.LEFT, 1024))
    matches = draw_matches(data.LEFT, data.RIGHT, match(data.LEFT, data.RIGHT, top_k=256))
    gap = np.full((len(matches), 24, 3), 255, np.uint8)
    picture = np.hstack([keypoints[-len(matches) :], gap, matches])
    picture = cv2.resize(picture, None, None, 0.75, 0.75, cv2.INTER_AREA)
    save_picture(picture, DOCS / "figures/demo.jpg")


def draw_registration() -> None:
    """A photograph; a turned and darker copy; and squares of that and of the warped first."""
    first = read_rgb(data.LEFT)
    turn = cv2.getRotationMatrix2D((370, 250), 20, 1.25)
    second = cv2.warpAffine(first, turn, first.shape[1::-1], flags=cv2.INTER_CUBIC) // 2
    warped = match(first, second, "similarity").warp(first)
    is_odd = (np.indices(first.shape[:2]) // 62).sum(0)[..., None] % 2
    gap = np.full((len(first), 24, 3), 255, np.uint8)
    picture = np.hstack([first, gap, second, gap, np.where(is_odd, warped, second)])
    picture = cv2.resize(picture, None, None, 0.5, 0.5, cv2.INTER_AREA)
    save_picture(picture, DOCS / "figures/registration.jpg")


def draw_accuracy() -> None:
    tables = {"Detectors, with DISK": "disk", "Features": "features", "Two images": "matching"}
    panels = {
        title: (first_figures("results.md", name), first_figures("speed.md", name))
        for title, name in tables.items()
    }
    figure, axes = new_figure(3, size=(3.9, 3.6))
    for panel, (title, (accuracies, times)) in zip(axes, panels.items(), strict=True):
        for name in accuracies.keys() & times:
            (many, *few), (time,) = accuracies[name], times[name]
            colour = "tab:orange" if name.startswith(OURS) else "tab:gray"
            if few:
                panel.plot([time, time], [many, *few], color=colour, linewidth=0.6)
                panel.plot(time, few, "o", color=colour, markerfacecolor="white")
            panel.plot(time, many, "o", color=colour)
            panel.annotate(
                name.replace(", ", ",\n"),
                (time, many),
                LABEL_OFFSETS.get(name, (0, 6)),
                textcoords="offset points",
                ha="center",
            )
        panel.set(xscale="log", xlabel="ms on two cores", title=title)
        panel.set_ylabel("pose mAA (open: at 512 keypoints)", fontsize=9)
        panel.margins(0.35, 0.1)
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(NullFormatter())
    save_figure(figure, DOCS / "figures/accuracy-time.png")


if __name__ == "__main__":
    draw_demo()
    draw_registration()
    draw_accuracy()
