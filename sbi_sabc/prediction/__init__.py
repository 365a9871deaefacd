"""Data from a finished run: posterior predictions, and missing values given the observed ones."""
