"""Inverse temperatures from the population's mean energies U (k,), in float64 on the host."""

import math

import numpy as np

_FLOOR = 1e-12  # a mean energy below this means that every particle matches exactly
_LOG_CAP = math.log(1e4)  # β U beyond 10^4 is greedy descent already, and would soon overflow


def single(energies: np.ndarray, speed: float) -> np.ndarray:
    """One β = 1/ε for all statistics, where ε² + v ε^(3/2) = Ū²."""
    square = max(sum(energies.tolist()) / len(energies), _FLOOR) ** 2
    root = min(square**0.25, (square / speed) ** (1 / 3))  # √ε, from above: Newton descends
    for _ in range(6):
        root -= (root**4 + speed * root**3 - square) / (4 * root**3 + 3 * speed * root**2)
    return np.full(len(energies), root**-2)


def multi(energies: np.ndarray, speed: float) -> np.ndarray:
    """β_i(U_i) + v (1 + Σ_j (U_j/U_i)^(n/2)) / (c_n (n + 1) U_i^(1 + n/2) Π_j U_j/U_i).

    Statistics that all particles match exactly stay frozen, and do not count in n.
    """
    beta, active = np.full(len(energies), 1 / _FLOOR), energies > _FLOOR
    u = energies[active]
    if n := len(u):
        log_u = np.log(u)
        log_catalan = math.lgamma(2 * n + 3) - math.lgamma(n + 2) - math.lgamma(n + 3)
        powers = n / 2 * log_u
        # U_i^(n/2) (1 + Σ_j (U_j/U_i)^(n/2)) = U_i^(n/2) + Σ_j U_j^(n/2)
        log_drive = np.logaddexp(powers, np.logaddexp.reduce(powers)) - log_u.sum()
        log_drive += math.log(speed / (n + 1)) - log_catalan
        beta[active] = equilibrium(u) + np.exp(np.minimum(log_drive, _LOG_CAP)) / u
    return beta


def equilibrium(energies: np.ndarray) -> np.ndarray:
    """The β at which U = 1/β − 1/(e^β − 1); zero from U = ½ on, the prior's own mean."""
    u = np.minimum(energies, 0.4999)
    y = 1 - 2 * u
    beta = y * (3 - y * y) / (2 * u * (1 - u))  # Cohen's inverse Langevin function, good to 5%
    for _ in range(3):
        inverse, tail = 1 / beta, 1 / np.expm1(np.minimum(beta, 700))
        beta = beta + (inverse - tail - u) / (inverse * inverse - tail * (1 + tail))
    return beta * (energies < 0.5)


SCHEDULES = {"single": single, "multi": multi}
