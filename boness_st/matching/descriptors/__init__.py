"""Descriptors, a file for each kind."""
