"""The detector. `detector.py` has `BoNeSSST`, which runs on `tiling.py` or on `native/`."""
