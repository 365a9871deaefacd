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
    log_u = [math.log(u) for u in energies.tolist() if u > _FLOOR]
    if not (n := len(log_u)):
        return np.full(len(energies), 1 / _FLOOR)
    log_catalan = math.lgamma(2 * n + 3) - math.lgamma(n + 2) - math.lgamma(n + 3)
    # U_i^(n/2) (1 + Σ_j (U_j/U_i)^(n/2)) = U_i^(n/2) + Σ_j U_j^(n/2), in units of the largest term.
    top = max(log_u)
    powers = sum(math.exp(n / 2 * (each - top)) for each in log_u)
    log_factor = n / 2 * top - sum(log_u) + math.log(speed / (n + 1)) - log_catalan

    def beta(u: float) -> float:
        log_drive = log_factor + math.log(math.exp(n / 2 * (math.log(u) - top)) + powers)
        return equilibrium(u) + math.exp(min(log_drive, _LOG_CAP)) / u

    return np.array([beta(u) if u > _FLOOR else 1 / _FLOOR for u in energies.tolist()])


def equilibrium(u: float) -> float:
    """The β at which U = 1/β − 1/(e^β − 1); zero from U = ½ on, the prior's own mean."""
    if u >= 0.5:
        return 0.0
    u = min(u, 0.4999)
    y = 1 - 2 * u
    beta = y * (3 - y * y) / (2 * u * (1 - u))  # Cohen's inverse Langevin function, good to 5%
    for _ in range(3):
        inverse, tail = 1 / beta, 1 / math.expm1(min(beta, 700))
        beta += (inverse - tail - u) / (inverse * inverse - tail * (1 + tail))
    return beta


SCHEDULES = {"single": single, "multi": multi}
