"""What the tasks train on: photographs, crops, second views, and caches of labels."""
