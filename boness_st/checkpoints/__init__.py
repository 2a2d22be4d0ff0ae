"""Find, read and write weights: our format, the authors' files, and the Hub."""
