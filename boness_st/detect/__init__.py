"""The detector. `detector.py` has `BoNeSSST`, which runs on `method/` or on `native/`."""
