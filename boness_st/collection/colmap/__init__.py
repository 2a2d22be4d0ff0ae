"""COLMAP's database. pycolmap reads the images and verifies the pairs, but never opens a user's
database, which it would migrate to its own version.
"""
