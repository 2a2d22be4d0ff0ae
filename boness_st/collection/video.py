"""A video's frames, as a folder of photographs."""

from pathlib import Path

from .._support.files import write_atomically
from .._support.messages import progress_bar

FRAMES_A_SECOND = 3


def write_frames(video: Path, folder: Path) -> None:
    """Write those that are missing, named by their numbers. The folder must be of this video."""
    import cv2

    capture = cv2.VideoCapture(str(video))
    step = max(1, round(capture.get(cv2.CAP_PROP_FPS) / FRAMES_A_SECOND))
    total, number = max(0, int(capture.get(cv2.CAP_PROP_FRAME_COUNT))), -1
    for number, _ in enumerate(progress_bar(iter(capture.grab, False), "frames", total=total)):
        if number % step:
            continue
        path, content = folder / f"{number:06}.jpg", cv2.imencode(".jpg", capture.retrieve()[1])[1]
        if not path.exists():
            write_atomically(path, content.tobytes())
        elif number == 0 and path.read_bytes() != content.tobytes():
            raise FileExistsError(f"{folder} has another video's frames: choose another output")
    if number < 1:
        raise ValueError(f"{video} is neither a folder nor a video that OpenCV reads")
