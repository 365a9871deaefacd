"""How far a posterior can be trusted: its stated error, and what that error cannot cover."""

import math
from dataclasses import dataclass
from functools import cached_property

from sbi_sabc import thresholds
from sbi_sabc.checks.misfit import Misfit, listed
from sbi_sabc.checks.residuals import Residuals, one_step_residuals
from sbi_sabc.problem.appended import NO_NOISE
from sbi_sabc.simulation.table import CHECK
from sbi_sabc.stages.state import Finished


@dataclass(frozen=True)
class Verdict:
    state: Finished
    misfit: Misfit

    @cached_property
    def residuals(self) -> Residuals | None:
        """The one-step residuals of the values in use, if they are those of one simulation."""
        state, predictive = self.state, self.state.predictive
        if state.info.observation.trials > 1 or state.answer.left_out:
            return None
        return one_step_residuals(predictive.simulated, predictive.observed)

    @property
    def is_misfit(self) -> bool:
        has_odd_residuals = self.residuals is not None and self.residuals.failures
        return bool(self.misfit.names or self.state.answer.left_out or has_odd_residuals)

    @property
    def has_large_error(self) -> bool:
        uncertainty = self.state.answer.uncertainty
        return uncertainty is not None and not (
            uncertainty.relative_error <= thresholds.MOST_ERROR
            and uncertainty.relative_sd_error <= thresholds.MOST_SD_ERROR
        )

    @property
    def missed_precision(self) -> float | None:
        """The precision that was asked for, if the run has not reached it."""
        precision, uncertainty = self.state.info.limits[-1].precision, self.state.answer.uncertainty
        is_reached = precision and uncertainty and uncertainty.relative_error <= precision
        return None if is_reached else precision

    @property
    def loses_information(self) -> bool:
        """Whether the emulator sees a summary whose loss is large, or unknown."""
        emulation = self.state.answer.emulation
        return emulation is not None and not emulation.lost <= thresholds.MOST_LOST

    @property
    def has_poor_weights(self) -> bool:
        answer = self.state.answer
        weights = answer.exact or answer.weighing
        if weights is None or answer.emulation or answer.is_annealed:
            return False
        is_heavy = weights.pareto_k > thresholds.MOST_PARETO_K
        least = thresholds.HEAVY_TAIL_MATTERS_BELOW if is_heavy else thresholds.FEWEST_EFFECTIVE
        return weights.effective_size < least

    @property
    def misses_likelihoods(self) -> bool:
        """Whether an emulator of the law answers, and the latest batch's likelihoods refute it."""
        exact, dimensions = self.state.answer.exact, len(self.state.info.space.discrete)
        if exact is None or exact.miss is None:
            return False
        return not exact.miss <= thresholds.most_miss(dimensions)

    @property
    def is_blurred(self) -> bool:
        """Whether ABC answers, with a tolerance that adds much to the variance."""
        answer = self.state.answer
        if answer.weighing is None or answer.emulation or answer.is_annealed:
            return False
        return answer.weighing.excess_variance > thresholds.MOST_EXCESS_VARIANCE

    @property
    def doubts(self) -> list[str]:
        """The reasons to think that the budget was too small."""
        info, answer = self.state.info, self.state.answer
        emulation, dimensions = answer.emulation, len(info.space.discrete)
        has_method = emulation or answer.weighing or answer.exact or answer.is_annealed
        reasons = {
            "its error is large": self.has_large_error,
            "the emulator is too coarse for the simulator": answer.is_coarse,
            "the emulator's posterior is poorly determined": (
                emulation and emulation.is_unsettled(dimensions, info.observation.trials)
            ),
            "it presses against the edge of the simulations": (
                emulation and emulation.beyond_reach > thresholds.MOST_BEYOND_REACH
            ),
            "there are too few simulations to tell": (
                emulation and 0 < len(self.state.table) < thresholds.FEWEST_TO_JUDGE
            ),
            "the emulator misses the exact likelihoods of new simulations": self.misses_likelihoods,
            "the importance weights are poor": self.has_poor_weights,
            "ABC's tolerance still blurs it": self.is_blurred,
            "no round was finished": info.identity.settings["refine"] and not has_method,
        }
        return [reason for reason, holds in reasons.items() if holds]

    @property
    def lacks_noise(self) -> bool:
        """Whether the appended rows have no noise. Any observation then looks like a misfit."""
        return self.state.info.probe.concern == NO_NOISE

    @property
    def unreached(self) -> str:
        """What to say if another prior has taken the posterior beyond the simulations."""
        return self.state.reuse.unreached if self.state.reuse else ""

    @property
    def is_sound(self) -> bool:
        is_refuted = self.state.impossible or self.lacks_noise or self.unreached or self.is_misfit
        return not (is_refuted or self.loses_information or self.doubts or self.missed_precision)

    @property
    def sentence(self) -> str:
        """The gravest concern, if there is one, and then the stated error."""
        if self.lacks_noise:
            return NO_NOISE
        if impossible := self.state.impossible:
            return (
                f"{impossible} So the posterior cannot be trusted. Mend the observation, with NaN "
                "for a value that is missing, or the model."
            )
        if self.unreached:  # the emulator's predictions mean nothing there, so nor does a misfit
            return self.unreached
        if self.is_misfit:  # more simulations would not mend that, so none are forecast
            return " ".join(filter(None, [self._misfit_sentence, self._error_sentence]))
        if not self.state.info.identity.settings["refine"]:
            return "This is the paper's algorithm, whose width is not checked."
        parts = [self._concern, self._error_sentence, self._forecast]
        return (
            " ".join(filter(None, parts)) or "The posterior passed its checks, and states no error."
        )

    @property
    def _concern(self) -> str:
        info, emulation = self.state.info, self.state.answer.emulation
        if emulation and emulation.lost > thresholds.MOST_LOST:
            return (
                "The posterior is too wide (the learned statistics lose information that the data "
                "hold), so use statistics='auto' or a larger num_statistics."
            )
        if self.loses_information:
            return (
                "The posterior may be too wide, by more than its stated error: the data are too "
                "large for an emulator of them all, and nothing shows what their summary loses. "
                "Give statistics= that suit the problem, or return the noise's distribution."
            )
        if precision := self.missed_precision:
            also = f" ({'; '.join(self.doubts)})" if self.doubts else ""
            return (
                f"The run stopped at {info.spent:,} simulations, short of precision={precision:g}"
                f"{also}, so raise its limits."
            )
        if not self.doubts:
            return ""
        remedy = "raise num_simulations"
        if info.pending is not None:
            remedy = "ask for more simulations"
        elif not info.spent:
            remedy = "append more simulations, best drawn from this posterior"
        doubts = "; ".join(self.doubts)
        return f"The posterior is probably too wide or unsettled ({doubts}), so {remedy}."

    @property
    def _error_sentence(self) -> str:
        if (uncertainty := self.state.answer.uncertainty) is None:
            return ""
        return (
            f"Means are good to ±{uncertainty.relative_error:.2f} posterior sds and widths to "
            f"±{max(uncertainty.relative_sd_error, 0.01):.0%}."
        )

    @property
    def _forecast(self) -> str:
        """What more simulations would buy. A standard error falls with their square root."""
        info, uncertainty = self.state.info, self.state.answer.uncertainty
        if uncertainty is None:
            return ""
        for spent, error in info.errors:
            is_much_smaller = 0 < thresholds.FRUITLESS_GROWTH * spent <= info.spent
            if is_much_smaller and error <= uncertainty.relative_error:
                return f"More simulations have stopped helping: {spent:,} did as well."
        if uncertainty.relative_error < 2 * thresholds.SMALLEST_PRECISION and not self.doubts:
            return "That is about as exact as a fitted density gets."
        if info.pending is not None:
            return self._jobs_still_needed
        needed = 4 * max(1, info.spent or len(self.state.table))
        needed = round(needed, 1 - math.floor(math.log10(needed)))
        return f"About {needed:,} simulations would halve that."

    @property
    def _jobs_still_needed(self) -> str:
        """The forecast for `ask`: the jobs that would make a large error small, or halve any."""
        info, uncertainty = self.state.info, self.state.answer.uncertainty
        assert uncertainty
        excess = max(
            uncertainty.relative_error / thresholds.MOST_ERROR,
            uncertainty.relative_sd_error / thresholds.MOST_SD_ERROR,
        )
        growth, gain = 4.0, "would halve that"
        if 1 < excess < math.inf:
            growth, gain = max(excess**2, 1.5), "are needed to make that small enough"
        more = math.ceil((growth - 1) * max(info.spent, len(self.state.table)))
        more = round(more, 1 - math.floor(math.log10(more)))
        out = f" (jobs that have not returned: {info.pending:,})" if info.pending else ""
        return f"About {more:,} more simulations {gain}{out}."

    @property
    def _misfit_sentence(self) -> str:
        has_simulator, answer = self.state.info.spent > 0, self.state.answer
        opening = "The model does not fit"
        if not has_simulator:
            opening += ", or the observation is outside the appended simulations' reach"
        if answer.left_out:
            return (
                f"{opening}: it cannot match {listed(answer.left_out)}. The posterior is the one "
                "given the rest; result.with_all_data keeps it all."
            )
        failures = self.residuals.failures if self.residuals else []
        findings = [str(self.misfit)] if self.misfit.names else []
        findings += [str(self.residuals)] if failures else []
        found = "; ".join(findings)
        # Wrong parameters shift and scale the residuals, but put no wild one among them.
        is_certain = "tails" in failures or self._is_beyond_all_simulations
        if has_simulator and (answer.is_coarse or self.misses_likelihoods) and not is_certain:
            remedy = "Raise num_simulations" if self.state.info.pending is None else "Ask for more"
            return (
                f"{opening}, or the run is unsettled: {found}, but the emulator is too coarse for "
                "the simulator, and may have missed the parameters that do. Nothing was left out. "
                f"{remedy} before you change the model."
            )
        look_at = "result.misfit.table" if self.misfit.names else "result.plot_residuals()"
        return (
            f"{opening}: {found}. Nothing was left out, so the posterior is only its best "
            f"compromise (see {look_at})."
        )

    @property
    def _is_beyond_all_simulations(self) -> bool:
        """Whether an observed value lies further from all simulations than their whole range."""
        table, observed = self.state.table, self.state.predictive.observed
        data = table.data[~table.failed].flatten(1).double()
        if not data.numel() or data.shape[1] != len(observed):
            return False
        low, high = data.aminmax(dim=0)
        is_beyond = (observed < 2 * low - high) | (observed > 2 * high - low)
        return bool((is_beyond & (high > low)).any())

    @property
    def _harmless_failures(self) -> int:
        """The series that overflowed under a wide prior, if none does at the posterior."""
        table = self.state.table
        is_check = table.origin == CHECK
        if not is_check.any() or table.failed[is_check].any():
            return 0
        return self.state.info.failed if table.overflowed[table.failed].all() else 0

    @property
    def side_concerns(self) -> list[str]:
        """What the user should know about the simulator, whatever the verdict."""
        info = self.state.info
        failures = (
            f"{info.failed:,} of {info.spent or len(self.state.table):,} simulations failed or "
            "gave NaN or infinity, and were rejected. The posterior takes it that the observation "
            "did not fail."
        )
        concerns = [failures] if info.failed > self._harmless_failures else []
        if info.failed and info.observation.num_missing and not info.observation.padded:
            concerns.append(
                "Both the observation and the simulations have gaps. If they have one cause, such "
                "as a deadline, the gaps tell about θ, and this posterior is wrong: put one code, "
                "such as -999, in the place of NaN in both."
            )
        is_new = info.probe.concern and not self.lacks_noise
        return [*concerns, info.probe.concern] if is_new else concerns

    @property
    def warnings(self) -> list[str]:
        return self.side_concerns if self.is_sound else [self.sentence, *self.side_concerns]
