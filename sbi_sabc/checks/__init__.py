"""Tests of an observation, and of an emulator, against real simulations."""
