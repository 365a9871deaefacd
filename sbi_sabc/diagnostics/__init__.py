"""What a result says about itself, and its plots."""
