"""What a result says about itself, in words."""

import math
from typing import NamedTuple

import pandas as pd
import torch

from sbi_sabc import thresholds
from sbi_sabc.checks.misfit import listed
from sbi_sabc.diagnostics.summary import modes_table
from sbi_sabc.diagnostics.verdict import Verdict
from sbi_sabc.simulation.table import PRIOR
from sbi_sabc.stages.state import Chain, Finished


class _Line(NamedTuple):
    name: str
    text: str
    is_fine: bool | None = None


def describe(verdict: Verdict, chain: Chain, summary: pd.DataFrame | None) -> str:
    """Return the verdict, the parameters, the modes, the cost and the diagnostics."""
    state = verdict.state
    text = [f"SABC result: {verdict.sentence}"]
    if summary is not None:
        short = dict.fromkeys(("contraction", "error", "sd_error"), "{:.2g}".format)
        known = summary.dropna(axis=1, how="all")
        text += ["", known.to_string(formatters=short, float_format="{:.4g}".format, max_rows=20)]
    if (modes := modes_table(state)) is not None:
        text += ["", modes.to_string(float_format="{:.3g}".format, max_rows=20, max_cols=8)]
    for title, lines in (
        ("Cost and method", _method(state, chain)),
        ("Diagnostics", _checks(verdict)),
    ):
        marks = {None: "", True: " [fine]", False: " [NOT FINE]"}
        text += ["", title, *(f"  {name:<12} {line}{marks[fine]}" for name, line, fine in lines)]
    return "\n".join(text + [f"Warning: {concern}" for concern in verdict.side_concerns])


def _method(state: Finished, shown: Chain) -> list[_Line]:
    info, findings, chain = state.info, state.findings, state.chain
    observation = info.observation
    cost = f"{info.spent:,} of {info.limits[-1].num_simulations:,} in {info.seconds:.1f} s"
    if observation.cost > 1:
        cost += f"; {observation.cost} for each parameter set"
    lines = [_Line("simulations", cost if info.spent else f"none; {len(state.table):,} appended")]
    if observation.by_trial:
        lines.append(_Line("trials", f"{observation.trials:,}, learned from one at a time"))
    if observation.num_missing:
        lines.append(_Line("missing", f"{observation.num_missing:,} values of x were left out"))
    if info.spent and not observation.by_trial:
        statistics = f"{len(chain.names)}, given"
        if findings.statistics.weights:
            statistics = f"{len(findings.relevant)}, learned from {findings.statistics.structure}"
            if findings.statistics.rounds > 0:
                statistics += " near the posterior"
        if state.answer.weighing and not findings.relevant.all():
            statistics += (
                f"; {int((~findings.relevant).sum())} are independent noise and carry no weight"
            )
        lines.append(_Line("statistics", statistics))
    is_emulated = shown is not chain or not (info.spent or info.identity.settings["refine"])
    if is_emulated or (info.spent and not observation.by_trial):
        energies = shown.annealing.population.energies
        means, worst = energies.mean(1), int(energies.mean(1).argmax())
        against = " against an emulator's draws" if is_emulated else ""
        annealing = (
            f"{energies.shape[1]:,} particles, {shown.sweeps:,} sweeps{against}, "
            f"{info.identity.settings['temperatures']} temperatures; mean energy "
            f"{means.mean():.2g}, highest {means[worst]:.2g} ({shown.names[worst]})"
        )
        if is_emulated and (usual := _energy_of_a_fit(state, shown.names[worst])) is not None:
            annealing += f", where an observation that fits has up to {usual:.2g}"
        lines.append(_Line("annealing", annealing))
    answer = state.answer
    made = answer.adjustment if answer.emulation else f"ABC; adjustment: {answer.adjustment}"
    if answer.is_annealed:
        made = "the annealing's particles, which wild values pull least"
    if answer.exact:
        made = "exact weights, as the noise is known"
        made = made if answer.exact.miss is None else answer.adjustment
        made += f"; log evidence {answer.exact.log_evidence:.2f}"
    if answer.left_out:
        lines.append(_Line("left out", listed(answer.left_out)))
    return [*lines, _Line("posterior", made), *(_Line("note", note) for note in answer.notes)]


def _energy_of_a_fit(state: Finished, name: str) -> float | None:
    """Return the mean energy of this statistic that 95% of fitting observations stay below.

    Each simulation from the posterior plays the observation, and the others its particles. A
    statistic that tells little about θ keeps a high energy however well the model fits.
    """
    predictive, table = state.predictive, state.table
    prior_rows = table.data[(table.origin == PRIOR) & ~table.failed][:1_000].flatten(1)
    is_known = name in predictive.names and prior_rows.shape[1] == len(predictive.names)
    if not (is_known and len(prior_rows) and len(predictive.simulated) > 1):
        return None
    column = predictive.names.index(name)
    values = predictive.simulated[:100, column].double()
    prior_distances = (prior_rows[:, column] - values[:, None]).abs().sort(1).values
    ranks = torch.searchsorted(prior_distances, (values - values[:, None]).abs())
    return float((ranks.double().mean(1) / len(prior_rows)).quantile(0.95))


def _checks(verdict: Verdict) -> list[_Line]:
    info, answer, misfit = verdict.state.info, verdict.state.answer, verdict.misfit
    lines = [_Line("misfit", str(misfit), None if misfit.table.empty else not misfit.names)]
    if residuals := verdict.residuals:
        lines.append(_Line("residuals", str(residuals), not residuals.failures))
    if uncertainty := answer.uncertainty:
        error = (
            f"{uncertainty.relative_error:.2f} sds for a mean (limit {thresholds.MOST_ERROR}), and "
            f"{uncertainty.relative_sd_error:.1%} for an sd (limit {thresholds.MOST_SD_ERROR:.1%})"
        )
        lines.append(_Line("error", error, not verdict.has_large_error))
    if emulation := answer.emulation:
        if emulation.power < 1:
            widening = (
                f"the emulator was too sure, so it was widened {emulation.power**-0.5:.2g} times"
            )
            lines.append(_Line("confidence", widening))
        if not math.isnan(emulation.mismatch):
            realism = (
                f"real simulations differ from the emulator's by {emulation.mismatch:.2f} sds "
                f"(limit {thresholds.MOST_MISMATCH}), and {emulation.unexplained:.0%} of its noise "
                f"is error (limit {thresholds.MOST_UNEXPLAINED:.0%})"
            )
            lines.append(_Line("realism", realism, not emulation.is_coarse))
        if emulation.lost:
            lost = f"they widen it as much as {math.expm1(emulation.lost):.0%} on one sd, or more"
            lost = "what they lose is not known" if math.isnan(emulation.lost) else lost
            lines.append(_Line("statistics", lost, not verdict.loses_information))
    elif answer.exact:
        if answer.exact.miss is not None:
            miss = (
                f"the emulator missed those of the latest batch by {answer.exact.miss:.2g} nats "
                f"(limit {thresholds.most_miss(len(info.space.discrete)):.2g})"
            )
            lines.append(_Line("likelihoods", miss, not verdict.misses_likelihoods))
        size = f"effective sample size {answer.exact.effective_size:,.0f}"
        lines.append(_Line("weights", size, not verdict.has_poor_weights))
    elif (weighing := answer.weighing) and not answer.is_annealed:
        size = f"effective sample size {weighing.effective_size:,.0f}"
        lines.append(_Line("weights", size, not verdict.has_poor_weights))
        if not math.isnan(weighing.excess_variance):  # format 1 did not measure it
            share = f"it adds at least {max(0, weighing.excess_variance):.0%} of the variance"
            lines.append(_Line("tolerance", share, not verdict.is_blurred))
    failures = f"{info.failed:,} simulations failed"
    return [*lines, _Line("failures", failures, not info.failed)]
