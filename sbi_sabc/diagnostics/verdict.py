"""Whether a posterior can be trusted."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch

from sbi_sabc import thresholds
from sbi_sabc.checks.misfit import Misfit, listed
from sbi_sabc.stages.state import Finished

_REGION, _DRAWS = 0.95, 1_000  # the posterior's mass that says where it is, and draws to find that


@dataclass(frozen=True)
class Verdict:
    state: Finished
    misfit: Misfit

    @property
    def most_disagreement(self) -> float:
        info = self.state.info
        trials = info.observation.trials
        limit = thresholds.most_disagreement(len(info.space.discrete), trials)
        return limit * (thresholds.GAP_LEEWAY if trials == 1 and self.lies_between_rows else 1)

    @cached_property
    def lies_between_rows(self) -> bool:
        """Whether hardly any appended row is in the posterior, and no simulator could add one."""
        approximation, table = self.state.answer.approximation, self.state.table
        if self.state.info.spent or approximation is None:
            return False
        density = approximation.density
        draws = density.sample(_DRAWS, torch.Generator().manual_seed(0))
        level = density.log_mass(draws).nanquantile(1 - _REGION)
        nearby = density.log_mass(table.free[~table.failed].double()) > level
        return int(nearby.sum()) < thresholds.FEWEST_NEARBY

    @property
    def disagrees(self) -> bool:
        emulation = self.state.answer.emulation
        return emulation is not None and not emulation.disagreement <= self.most_disagreement

    @property
    def has_rival(self) -> bool:
        emulation = self.state.answer.emulation
        most = thresholds.RIVAL_LEEWAY * self.most_disagreement
        return emulation is not None and emulation.rivalry > most

    @property
    def lacks_rows(self) -> bool:
        emulation = self.state.answer.emulation
        return emulation is not None and not emulation.optimism <= thresholds.MOST_OPTIMISM

    @property
    def loses_information(self) -> bool:
        emulation = self.state.answer.emulation
        return emulation is not None and emulation.lost > thresholds.MOST_LOST

    @property
    def has_poor_weights(self) -> bool:
        answer = self.state.answer
        if answer.emulation:
            return answer.emulation.effective_size < thresholds.FEWEST_EFFECTIVE
        if (weighing := answer.exact or answer.weighing) is None:
            return False
        is_heavy = weighing.pareto_k > thresholds.MOST_PARETO_K
        least = thresholds.HEAVY_TAIL_MATTERS_BELOW if is_heavy else thresholds.FEWEST_EFFECTIVE
        return weighing.effective_size < least

    @property
    def is_blurred(self) -> bool:
        if self.state.answer.emulation or (weighing := self.state.answer.weighing) is None:
            return False
        return weighing.excess_variance > thresholds.MOST_EXCESS_VARIANCE

    @property
    def doubts(self) -> list[str]:
        """The reasons to think that the budget was too small."""
        info, answer = self.state.info, self.state.answer
        emulation, trials = answer.emulation, info.observation.trials
        needed = thresholds.ROWS_PER_TRIAL * trials
        rows = info.spent or len(self.state.table)
        is_thin = info.observation.by_trial and rows < 0.49 * needed
        reasons = {
            "separately trained emulators disagree": self.disagrees,
            "an emulator of another design gives another posterior": self.has_rival,
            "the emulator is too coarse for the simulator": answer.is_coarse,
            "the emulator has not learned all that the data say": self.lacks_rows,
            "the emulator was far too sure": emulation
            and emulation.power < thresholds.LOWEST_POWER,
            "the importance weights are poor": self.has_poor_weights,
            "ABC's tolerance still blurs it": self.is_blurred,
            f"{trials:,} trials need about {needed:,} simulations": is_thin,
            "there are too few simulations to tell": emulation
            and rows < thresholds.FEWEST_TO_JUDGE,
            "no round was finished": info.identity.settings["refine"]
            and not (emulation or answer.weighing or answer.exact),
        }
        return [reason for reason, holds in reasons.items() if holds]

    @property
    def is_sound(self) -> bool:
        is_misfit = self.misfit.names or self.state.answer.left_out
        return not (is_misfit or self.loses_information or self.doubts)

    @property
    def sentence(self) -> str:
        info = self.state.info
        if left_out := self.state.answer.left_out:
            cause = (
                ""
                if info.spent
                else ", or the observation is outside the appended simulations' reach"
            )
            doubts = (
                f" It is probably too wide or unsettled ({'; '.join(self.doubts)})."
                if self.doubts
                else ""
            )
            return (
                f"The model does not fit{cause}: it cannot match {listed(left_out)}. The posterior "
                f"is the one given the rest; result.with_all_data keeps it all.{doubts}"
            )
        if self.misfit.names and info.spent and self.state.answer.is_coarse:
            return (
                f"The model does not fit, or the run is unsettled: {self.misfit}, but the emulator "
                "is too coarse for the simulator, and may have missed the parameters that do. "
                "Nothing was left out. Raise num_simulations before you change the model."
            )
        if self.misfit.names and info.spent:
            return (
                f"The model does not fit: {self.misfit}. Nothing was left out, so the posterior is "
                "only its best compromise (see result.misfit.table)."
            )
        if self.misfit.names:
            return (
                "The model does not fit, or the observation is outside the appended simulations' "
                f"reach: {self.misfit}."
            )
        if self.loses_information:
            return (
                "The posterior is too wide (the learned statistics lose information that the data "
                "hold), so use statistics='auto' or a larger num_statistics."
            )
        if doubts := "; ".join(self.doubts):
            remedy = "raise num_simulations" if info.spent else "append more simulations"
            if self.lies_between_rows:
                remedy += ", best drawn from this posterior"
            return f"The posterior is probably too wide or unsettled ({doubts}), so {remedy}."
        if not info.identity.settings["refine"]:
            return "This is the paper's algorithm, whose width is not checked."
        return f"The posterior looks sound.{self._grounds}"

    @property
    def _grounds(self) -> str:
        emulation = self.state.answer.emulation
        if emulation is None or math.isnan(emulation.mismatch):
            return ""
        if emulation.is_summarised:
            reason = "its emulator sees a summary of them"
        elif emulation.mismatch > thresholds.PLAIN_MISMATCH or emulation.power < 1:
            reason = "its emulator can be told from the simulator"
        else:
            return " Its emulator matches the simulator."
        return f" It is calibrated, but may be wider than the data allow: {reason}."

    @property
    def side_concerns(self) -> list[str]:
        """What the user should know about the simulator, whatever the verdict."""
        info = self.state.info
        failures = (
            f"{info.failed:,} of {info.spent or len(self.state.table):,} simulations failed or "
            "gave NaN or infinity, and were rejected. The posterior takes it that the observation "
            "did not fail."
        )
        concerns = [failures] if info.failed else []
        if info.failed and info.observation.left_out and not info.observation.padded:
            concerns.append(
                "Both the observation and the simulations have gaps. If they have one cause, such "
                "as a deadline, the gaps tell about θ, and this posterior is wrong: put one code, "
                "such as -999, in the place of NaN in both."
            )
        return [*concerns, info.probe.concern] if info.probe.concern else concerns

    @property
    def warnings(self) -> list[str]:
        return self.side_concerns if self.is_sound else [self.sentence, *self.side_concerns]
