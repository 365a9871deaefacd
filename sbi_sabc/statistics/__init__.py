"""From data to statistics to distances, and the networks that learn statistics."""
