"""Private utilities that are independent of the method."""
