"""Summary statistics: finding the structure of the data, learning statistics, and distances."""
