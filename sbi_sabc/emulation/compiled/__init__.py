"""Twins of the emulators' torch code, compiled by Numba for the CPU, and tested against it.

On networks this small a torch operation is mostly overhead and memory traffic. A kernel takes 16
rows at a time through all layers, and works out the gradient by hand.
"""
