"""Posteriors without a simulator: one emulator for many observations."""
