"""The stages of a run, their states, and the plan of the budget. Start at `sequence`."""
