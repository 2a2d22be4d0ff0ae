"""The paper's supervision: synthetic views, the measurement in each, and β-EME from those."""
