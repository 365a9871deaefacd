"""What a result says about itself, in words."""

import math
from typing import NamedTuple

import pandas as pd
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.checks.misfit import listed
from sbi_sabc.diagnostics.verdict import Verdict
from sbi_sabc.stages.state import Chain, Finished


class _Line(NamedTuple):
    name: str
    text: str
    is_fine: bool | None = None


def describe(verdict: Verdict, chain: Chain, draws: Tensor | None) -> str:
    """The verdict, the parameters, the cost and the diagnostics."""
    state = verdict.state
    text = [f"SABC result: {verdict.sentence}"]
    if draws is not None:
        table = pd.DataFrame(draws.double().numpy(), columns=state.info.parameter_names)
        table = table.describe([0.025, 0.5, 0.975]).T[["mean", "std", "2.5%", "50%", "97.5%"]]
        text += ["", table.to_string(float_format="{:.4g}".format, max_rows=20)]
    for title, lines in (
        ("Cost and method", _method(state, chain)),
        ("Diagnostics", _checks(verdict)),
    ):
        marks = {None: "", True: " [fine]", False: " [NOT FINE]"}
        text += ["", title, *(f"  {name:<12} {line}{marks[fine]}" for name, line, fine in lines)]
    return "\n".join(text + [f"Warning: {concern}" for concern in verdict.side_concerns])


def _method(state: Finished, shown: Chain) -> list[_Line]:
    info, search, chain = state.info, state.search, state.chain
    observation = info.observation
    cost = f"{info.spent:,} of {info.limits[-1].num_simulations:,} in {info.seconds:.1f} s"
    if observation.cost > 1:
        cost += f"; {observation.cost} for each parameter set"
    lines = [_Line("simulations", cost if info.spent else f"none; {len(state.table):,} appended")]
    if observation.by_trial:
        lines.append(_Line("trials", f"{observation.trials:,}, learned from one at a time"))
    if observation.left_out:
        lines.append(_Line("missing", f"{observation.left_out:,} values of x were left out"))
    if info.spent and not observation.by_trial:
        statistics = f"{len(chain.names)}, given"
        if search.statistics.weights:
            statistics = f"{len(chain.names)}, learned from {search.statistics.structure}"
            is_new = search.statistics.weights is not chain.statistics.weights
            if is_new and search.statistics.rounds > 0:
                statistics += ", and learned again near the posterior"
        if state.answer.weighing and not search.relevant.all():
            statistics += (
                f"; {int((~search.relevant).sum())} are independent noise and carry no weight"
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
        lines.append(_Line("annealing", annealing))
    answer = state.answer
    made = answer.adjustment if answer.emulation else f"ABC; adjustment: {answer.adjustment}"
    if answer.is_annealed:
        made = "the annealing's particles, which wild values pull least"
    if answer.exact:
        made = f"exact weights, as the noise is known; log evidence {answer.exact.log_evidence:.2f}"
    if answer.left_out:
        lines.append(_Line("left out", listed(answer.left_out)))
    return [*lines, _Line("posterior", made)]


def _checks(verdict: Verdict) -> list[_Line]:
    info, answer, misfit = verdict.state.info, verdict.state.answer, verdict.misfit
    lines = [_Line("misfit", str(misfit), None if misfit.table.empty else not misfit.names)]
    if emulation := answer.emulation:
        agreement = (
            f"separately trained emulators differ by {emulation.disagreement:.2g} nats "
            f"(limit {verdict.most_disagreement:.2g})"
        )
        learning = (
            f"they do {max(0, emulation.optimism):.2f} nats worse on new simulations than on known "
            f"ones (limit {thresholds.MOST_OPTIMISM})"
        )
        confidence = "they were not too sure on new simulations"
        if emulation.power < 1:
            confidence = f"they were too sure, so it was widened {emulation.power**-0.5:.2g} times"
        lines += [
            _Line("agreement", agreement, not verdict.disagrees),
            _Line("learning", learning, not verdict.lacks_rows),
            _Line("confidence", confidence, emulation.power >= thresholds.LOWEST_POWER),
        ]
        if not math.isnan(emulation.mismatch):
            realism = (
                f"real simulations differ from their draws by {emulation.mismatch:.2f} sds (limit "
                f"{thresholds.MOST_MISMATCH}), and {emulation.unexplained:.0%} of their noise is "
                f"error (limit {thresholds.MOST_UNEXPLAINED:.0%})"
            )
            lines.append(_Line("realism", realism, not emulation.is_coarse))
        if emulation.rivalry:
            rival = f"another design, as good, differs by {emulation.rivalry:.2g} nats"
            lines.append(_Line("rival", rival, not verdict.has_rival))
        if emulation.lost:
            lost = f"at least {emulation.lost:.2f} nats are lost (limit {thresholds.MOST_LOST})"
            lines.append(_Line("statistics", lost, not verdict.loses_information))
    elif answer.exact:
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
