"""What a result says about itself, in words."""

import pandas as pd
from torch import Tensor

from sbi_sabc.diagnostics.misfit import Misfit
from sbi_sabc.refinement.adjustment import TOO_MANY
from sbi_sabc.runs.state import State

_MIN_EFFECTIVE_SIZE = 100
_MAX_PARETO_K = 0.7
_TAIL_MATTERS_BELOW = 300  # a larger effective size shows that no few draws dominate


def concerns(state: State, misfit: Misfit) -> list[str]:
    found, refined = [], state.refinement
    if state.failed:
        found.append(
            f"{state.failed:,} of {state.spent:,} simulations failed or gave NaN or infinity, and "
            "were rejected. The posterior takes it that the observation did not fail."
        )
    if misfit.names:
        found.append(
            f"Misfit: {misfit}. The posterior is only the model's best compromise; see "
            "result.misfit.table."
        )
    if refined:
        size, k = refined.effective_size, refined.pareto_k
        if size < _MIN_EFFECTIVE_SIZE or (k > _MAX_PARETO_K and size < _TAIL_MATTERS_BELOW):
            found.append(
                f"The importance weights are poor (effective sample size {size:.0f}, Pareto k "
                f"{k:.2f}), so the posterior is rough. Raise num_simulations."
            )
        if refined.adjustment.reason == TOO_MANY:
            found.append(
                f"There are {TOO_MANY} to adjust for the tolerance, so the posterior is likely far "
                "too wide. Use fewer statistics, as statistics='auto' does, or fewer parameters."
            )
    return found


def describe(state: State, misfit: Misfit, draws: Tensor | None) -> str:
    assert state.annealing
    population, refined, settings = (
        state.annealing.population,
        state.refinement,
        state.identity.settings,
    )
    energies, k = population.energies.mean(1), len(state.statistic_names)
    worst = int(energies.argmax())
    statistics = f"{k}, {'given' if state.statistics[0].weights is None else 'learned'}"
    if len(state.statistics) > 1:
        statistics += ", and learned again near the posterior"
    if state.relevant is not None and refined and not state.relevant.all():
        statistics += f"; {int((~state.relevant).sum())} are independent noise and carry no weight"
    lines = {
        "simulations": f"{state.spent:,} of {state.limits[-1].num_simulations:,} in "
        f"{state.seconds:.1f} s, {state.failed:,} failed"
        + (f"; {state.trials} for each parameter set" if state.trials > 1 else ""),
        "statistics": statistics,
        "annealing": f"{len(population.log_prior):,} particles, {state.sweeps:,} sweeps, "
        f"{settings['temperatures']} temperatures",
        "energy": f"mean {energies.mean():.2g}, highest {energies[worst]:.2g} "
        f"({state.statistic_names[worst]})",
        "weights": "none: the paper's algorithm, which may be overconfident",
    }
    if refined:
        size, tail = refined.effective_size, refined.pareto_k
        lines["weights"] = f"effective sample size {size:,.0f}, Pareto k {tail:.2f}"
        lines["adjustment"] = str(refined.adjustment)
    lines["misfit"] = str(misfit)
    text = ["SABC result", *(f"  {name:<12} {line}" for name, line in lines.items())]
    if draws is not None:
        table = pd.DataFrame(draws.double().numpy(), columns=state.parameter_names)
        table = table.describe([0.025, 0.5, 0.975]).T[["mean", "std", "2.5%", "50%", "97.5%"]]
        text += ["", table.to_string(float_format="{:.4g}".format, max_rows=20)]
    return "\n".join(text + [f"Warning: {concern}" for concern in concerns(state, misfit)])
