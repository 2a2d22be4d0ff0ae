"""Keep COLMAP's log out of ours."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..._support.extras import require


@contextmanager
def quiet_colmap() -> Iterator[None]:
    """It logs every step, and calls it an error if an attempt fails. Real errors are raised."""
    logging = require("pycolmap", "colmap").logging
    level, logging.minloglevel = logging.minloglevel, int(logging.FATAL)
    try:
        yield
    finally:
        logging.minloglevel = level
