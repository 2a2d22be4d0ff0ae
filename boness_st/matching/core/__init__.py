"""The stages that every pair goes through. Each takes what it needs, and returns what it finds."""
