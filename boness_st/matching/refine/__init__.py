"""The second pass: optional stages that improve a verified fit, a file each."""
