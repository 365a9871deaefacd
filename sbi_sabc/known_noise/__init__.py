"""An emulator of the law that a simulator returns, which needs only a few hundred simulations."""
