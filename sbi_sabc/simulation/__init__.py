"""Any simulator as a seeded, batched function; its workers; and the table of its rows."""
