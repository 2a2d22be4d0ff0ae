"""`python -m boness_st` is `boness-st`, for `torchrun -m`."""

import sys

from .cli.main import main

sys.exit(main())
