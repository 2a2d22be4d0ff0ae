"""The plumbing. Nothing here is public, and nothing here knows the method."""
