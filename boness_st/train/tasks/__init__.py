"""A file for each task: its samples, its loss, and the fields of the recipe that it reads."""
