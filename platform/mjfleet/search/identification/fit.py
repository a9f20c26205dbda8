"""Finds the coordinates with the least squared errors, and checks them on windows that were left out."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares, lsq_linear
from scipy.stats import qmc

from mjfleet.errors import RunError, require
from mjfleet.search.identification.errors import DIVERGED, WindowErrors
from mjfleet.search.identification.problem import MAX_LATENCY_S, Problem
from mjfleet.search.identification.uncertainty import Uncertainty, uncertainty_of
from mjfleet.search.rounds import Rounds

_LEFT_OUT = 5  # every so many windows
_THINNED, _FEW = 4, 5  # the rough fit takes every so many windows, and at least about so many
_MAX_PASSES, _MAX_EVALUATIONS, _GUESSES = 10, 8, 4
_STRAIGHT = 3e-3  # of a range: a step over which the errors are as good as linear
_NEARLY_STRAIGHT = 0.02  # a step that needs no trial, unless there are contacts
_SIGNIFICANT = 5.0  # deviations


@dataclass
class Fit:
    units: np.ndarray
    free: np.ndarray
    """Which coordinates were fitted."""
    uncertainty: Uncertainty
    converged: bool
    left_out: np.ndarray
    before: np.ndarray
    after: np.ndarray
    """(windows, rows, state): the model as it was, and as it was fitted without the windows that were left out."""
    odd_windows: int


def fit(problem: Problem, rounds: Rounds) -> Fit:
    left_out = np.arange(len(problem.windows)) % _LEFT_OUT == _LEFT_OUT // 2
    few = np.flatnonzero(~left_out)[:: max(1, min(_THINNED, len(left_out) // _FEW))]
    rough = _rough_fit(problem.part(few), rounds)
    if len(problem.wound_up):
        _require_radians(problem, rough, _rough_fit(problem.read_as_degrees().part(few), rounds))
    if rough.errors.deviations.max() > DIVERGED / 2:
        raise RunError("the model diverges under the log's controls. Check their units, and the terms' ranges.")

    descent = _Descent(problem, rounds, rough.units, rough.errors.bridged, ~left_out)
    descent.mend_starts()
    converged = descent.converge(_MAX_PASSES)
    if problem.cfg.latency_s is None and not problem.fits_delay and descent.latency_shows():
        descent.free[-1] = True
        descent.solve_for_each_reading_of_gaps()  # since a held control looks like a late one
        converged = descent.converge(_MAX_PASSES)
    checked = descent.after_linear_step() if converged else descent.units
    before, after = (descent.errors.simulate(units)[:, 0] for units in (None, checked[None]))

    descent.used = np.ones_like(left_out)
    converged = descent.converge(_MAX_PASSES if converged else 0)
    uncertainty, units = (
        uncertainty_of(*descent.linear(descent.units), problem.cfg.confidence),
        descent.after_linear_step(),
    )
    if not converged:  # the step that it could not take is part of the doubt
        doubt = np.abs(units - descent.units)[descent.free]
        uncertainty, units = replace(uncertainty, half_widths=uncertainty.half_widths + doubt), descent.units
    odd = int((descent.errors.weights < 0.5).sum())
    return Fit(units, descent.free, uncertainty, converged, left_out, before, after, odd)


def _rough_fit(problem: Problem, rounds: Rounds) -> "_Descent":
    """Most steps are far from the answer, and need few windows."""
    neutral = np.concatenate([*(term.units(term.neutral) for term in problem.terms), [0.0]])
    descent = _Descent(problem, rounds, neutral, False, np.ones(len(problem.windows), dtype=bool))
    errors = descent.errors
    errors.linearize(neutral)
    guesses = np.vstack([neutral, np.full_like(neutral, 0.5), qmc.Sobol(len(neutral), seed=0).random(_GUESSES)])
    guesses *= descent.free
    descent.units = guesses[np.square(errors.projected(errors.raw(guesses))).sum(axis=(0, 1)).argmin()]
    descent.solve_for_each_reading_of_gaps()
    errors.reweigh(descent.raw)
    return descent


def _require_radians(problem: Problem, as_radians: "_Descent", as_degrees: "_Descent") -> None:
    dofs = problem.wound_up  # positions come first among the channels, and all are measured
    better = np.degrees(as_degrees.errors.deviations[dofs]) < as_radians.errors.deviations[dofs] / 3
    names = ", ".join(problem.space.channels[dof] for dof in dofs[better])
    require(not names, f"log: {names} looks like degrees, and must be in radians: read so, the model follows it")


class _Descent:
    """Takes turns between the coordinates and the starts. Only the windows that are `used` move the coordinates."""

    def __init__(self, problem: Problem, rounds: Rounds, units: np.ndarray, bridged: bool, used: np.ndarray) -> None:
        self._problem, self._rounds, self._passes = problem, rounds, 0
        self.errors, self.units, self.used = WindowErrors(problem, rounds, bridged), units, used
        self.free = np.arange(len(units)) < len(units) - 1

    @property
    def raw(self) -> np.ndarray:
        return self.errors.with_slopes(self.units, self.free)[0]

    def linear(self, units: np.ndarray, free: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """(windows, numbers) projected errors, and their (windows, numbers, coordinates) slopes."""
        raw, slopes = self.errors.with_slopes(units, self.free if free is None else free)
        return self.errors.projected(raw)[self.used, :, 0], self.errors.projected(slopes)[self.used]

    def mend_starts(self) -> None:
        """At first they are guesses."""
        if self._problem.space.floating:
            self.errors.hand_over_starts(self.units)
        self.errors.linearize(self.units)
        self._end_pass(self.errors.raw(self.units[None]))

    def converge(self, passes: int) -> bool:
        """Until the weights have settled, and what is left to go is short enough to be a straight line."""
        for _ in range(passes):
            if self._is_near():
                return True
            nearby = self.after_linear_step()
            if np.abs(nearby - self.units).max() < _NEARLY_STRAIGHT and not self._problem.space.floating:
                self.units = nearby
                self._end_pass(self.errors.raw(nearby[None]))
            else:
                self.solve()
                self._end_pass(self.raw)
        return self._is_near()

    def solve(self) -> None:
        """A weak pull toward the present values keeps those that the data leave open from drifting."""
        anchor = self.units[self.free]

        def residuals(values: np.ndarray) -> np.ndarray:
            return np.concatenate([self.linear(self._with_free(values))[0].ravel(), values - anchor])

        def slopes(values: np.ndarray) -> np.ndarray:
            return np.vstack([self.linear(self._with_free(values))[1].reshape(-1, len(anchor)), np.eye(len(anchor))])

        found = least_squares(
            residuals, anchor, slopes, (0, 1), "dogbox", ftol=1e-3, xtol=2e-2, max_nfev=_MAX_EVALUATIONS
        )
        self.units = self._with_free(found.x)

    def solve_for_each_reading_of_gaps(self) -> None:
        """Rows may be far apart because the controller was late, or because some were lost. The better fit decides."""
        outcomes = []
        for bridged in (False, True)[: 1 + self._problem.lost_rows]:
            self.errors.bridged = bridged
            self.solve()
            outcomes.append((float(np.square(self.linear(self.units)[0]).sum()), self.units, bridged))
        _, self.units, self.errors.bridged = min(outcomes, key=lambda outcome: outcome[0])

    def after_linear_step(self) -> np.ndarray:
        """Gauss-Newton within the ranges. It needs no further replay."""
        (errors, slopes), present = self.linear(self.units), self.units[self.free]
        matrix, wanted = np.vstack([slopes.reshape(errors.size, -1), np.eye(len(present))]), -errors.ravel()
        step = lsq_linear(matrix, np.pad(wanted, (0, len(present))), (-present, 1 - present), "bvls").x
        return self._with_free((present + step).clip(0, 1))

    def latency_shows(self) -> bool:
        """Whether one Gauss-Newton step would take it clearly above zero. If not, it would only blur the others."""
        errors, slopes = self.linear(self.units)
        slopes = np.concatenate([slopes, self.linear(self.units, ~self.free)[1]], axis=2)
        covariance = uncertainty_of(errors, slopes, 0.68).covariance
        step = -(covariance @ np.einsum("wnp,wn->p", slopes, errors))[-1]
        return bool(step > max(_SIGNIFICANT * covariance[-1, -1] ** 0.5, 0.02 * self._problem.timestep / MAX_LATENCY_S))

    def _end_pass(self, raw: np.ndarray) -> None:
        self._passes += 1
        self.errors.reweigh(raw)
        self._rounds.progress({"pass": self._passes, "error": float(np.exp(np.log(self.errors.deviations).mean()))})
        self.errors.move_starts(self.units, raw)
        if self._problem.space.floating:
            self.errors.hand_over_starts(self.units)
        if self._passes > 1 or self._problem.space.floating:
            self.errors.linearize(self.units)

    def _is_near(self) -> bool:
        before = self.errors.deviations
        self.errors.reweigh(self.raw)
        spread = uncertainty_of(*self.linear(self.units), 0.68).half_widths
        short = np.abs(self.after_linear_step() - self.units)[self.free] < np.maximum(spread, _STRAIGHT)
        return bool(short.all() and np.abs(np.log(self.errors.deviations / before)).max() < 0.2)

    def _with_free(self, values: np.ndarray) -> np.ndarray:
        units = self.units.copy()
        units[self.free] = values
        return units
