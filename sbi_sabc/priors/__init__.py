"""Any prior as a distribution of free coordinates: its factors, bounds and space."""
