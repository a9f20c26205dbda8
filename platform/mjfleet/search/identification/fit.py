"""Least squares over the windows, whose starting states are unknown too.

A start that is taken from noisy rows would bias the fit. So the starts are fitted along with the parameters, and
projected out of SciPy's problem (Kaufman 1975), which then has the parameters alone.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear
from scipy.stats import qmc

from mjfleet.errors import RunError, require
from mjfleet.search.identification.problem import MAX_LATENCY_S, Problem
from mjfleet.search.identification.uncertainty import Uncertainty, uncertainty_of
from mjfleet.search.rounds import Rounds

# Steps of forward differences, large enough for float32: of a term's range, and of positions and velocities.
_UNIT_STEP, _POSITION_STEP, _VELOCITY_STEP = 1e-3, 1e-4, 1e-3
_POSITION_TRUST, _VELOCITY_TRUST = 0.02, 1.0  # how far a start may have to move in one pass
_FINEST = 1e-6  # no channel counts as more exact than this
_LARGEST = 1e3  # the error of a world that diverged
_ODD_WINDOW = 3.0  # times the usual mean square, from which a window counts for less
_THINNED, _FEW = 4, 5  # the rough fit takes every so many windows, and at least about so many
_LEFT_OUT = 5  # every so many windows
_MAX_PASSES, _MAX_EVALUATIONS, _GUESSES = 8, 8, 4
_STRAIGHT = 3e-3  # of a range: a step over which the errors are as good as linear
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


class RoughFit(NamedTuple):
    units: np.ndarray
    bridged: bool
    errors: np.ndarray
    """The root mean square that is left in each channel."""


class Fitter:
    def __init__(self, problem: Problem, rounds: Rounds) -> None:
        self._problem, self._rounds, space = problem, rounds, problem.space
        self._starts = np.array([window.start for window in problem.windows])
        self._measured = np.isfinite(space.minus(problem.measured, problem.measured))
        self._channels = self._measured.any(axis=(0, 1))
        self._deviations = np.fmax(problem.noise, _FINEST)[self._channels]
        self._weights, self._bridged, self._passes = np.ones(len(self._starts)), False, 0
        self._free = np.arange(len(problem.labels)) < len(problem.labels) - 1
        neutral = np.concatenate([*(term.units(term.neutral) for term in problem.terms), [0.0]])
        self._units = neutral
        is_position = np.arange(space.size) < space.nv
        self._state_steps = np.where(is_position, _POSITION_STEP, _VELOCITY_STEP)
        self._trust = np.where(is_position, _POSITION_TRUST, _VELOCITY_TRUST)
        self._evaluated = lru_cache(3)(self._evaluate)

    def run(self) -> Fit:
        left_out = np.arange(len(self._starts)) % _LEFT_OUT == _LEFT_OUT // 2
        few = np.flatnonzero(~left_out)[:: max(1, min(_THINNED, len(left_out) // _FEW))]
        rough = Fitter(self._problem.part(few), self._rounds).rough_fit()
        if len(self._problem.wound_up):
            self._require_radians(rough, Fitter(self._problem.read_as_degrees().part(few), self._rounds).rough_fit())
        if rough.errors.max() > _LARGEST / 2:
            raise RunError("the model diverges under the log's controls. Check their units, and the terms' ranges.")
        self._units, self._bridged = rough.units, rough.bridged
        self._linearize()
        converged = self._converge(~left_out)
        if self._problem.cfg.latency_s is None and not self._problem.fits_delay and self._latency_shows(~left_out):
            self._free[-1] = True
            converged = self._converge(~left_out)
        checked = self._after_linear_step(~left_out) if converged else self._units
        before, after = (self._simulate(units, self._starts[:, None])[:, 0] for units in (None, checked[None]))
        everything = np.ones_like(left_out)
        converged = self._converge(everything, patient=converged)
        units = self._after_linear_step(everything) if converged else self._units
        uncertainty = uncertainty_of(*self._projected(self._units, everything), self._problem.cfg.confidence)
        return Fit(units, self._free, uncertainty, converged, left_out, before, after, int((self._weights < 0.5).sum()))

    def rough_fit(self) -> RoughFit:
        """Most steps are far from the answer, and need few windows."""
        everything, outcomes = np.ones(len(self._starts), dtype=bool), []
        self._linearize()
        self._choose_first_guess()
        # Rows may be far apart because the controller was late, or because some were lost. The better fit decides.
        for bridged in (False, True)[: 1 + self._problem.lost_rows]:
            self._bridged = bridged
            self._solve(everything)
            cost = float(np.square(self._projected(self._units, everything)[0]).sum())
            outcomes.append((cost, self._units, bridged))
        _, self._units, self._bridged = min(outcomes, key=lambda outcome: outcome[0])
        self._reweigh(self._at_present())
        errors = np.zeros(self._problem.space.size)
        errors[self._channels] = self._deviations
        return RoughFit(self._units, self._bridged, errors)

    def _require_radians(self, as_radians: RoughFit, as_degrees: RoughFit) -> None:
        dofs = self._problem.wound_up
        better = np.degrees(as_degrees.errors[dofs]) < as_radians.errors[dofs] / 3
        names = ", ".join(self._problem.space.channels[dof] for dof in dofs[better])
        require(not names, f"log: {names} looks like degrees, and must be in radians: read so, the model follows it")

    def _converge(self, used: np.ndarray, patient: bool = True) -> bool:
        """Until starts and weights have settled, and what is left to go is short enough to be a straight line."""
        for _ in range(_MAX_PASSES if patient else 1):
            if self._passes and self._is_near(used):
                return True
            if self._passes:  # the first pass only mends the starts, which were guesses
                self._solve(used)
            self._reweigh(errors := self._at_present())
            self._rounds.progress({"pass": self._passes + 1, "error": float(np.exp(np.log(self._deviations).mean()))})
            self._move_starts(errors)
        return self._is_near(used)

    def _is_near(self, used: np.ndarray) -> bool:
        deviations = self._deviations
        self._reweigh(self._at_present())
        self._factorize()
        spread = uncertainty_of(*self._projected(self._units, used), 0.68).half_widths
        step = np.abs(self._after_linear_step(used) - self._units)[self._free]
        return bool(
            (step < np.maximum(spread, _STRAIGHT)).all() and np.abs(np.log(self._deviations / deviations)).max() < 0.3
        )

    def _after_linear_step(self, used: np.ndarray) -> np.ndarray:
        """Gauss-Newton within the ranges. It needs no further replay."""
        errors, slopes = self._projected(self._units, used)
        present, units = self._units[self._free], self._units.copy()
        matrix = np.vstack([slopes.reshape(errors.size, -1), np.eye(len(present))])
        units[self._free] += lsq_linear(
            matrix, -np.pad(errors.ravel(), (0, len(present))), (-present, 1 - present), "bvls"
        ).x
        return units.clip(0, 1)

    def _at_present(self) -> np.ndarray:
        if not self._passes:
            return self._errors(self._units[None])[:, 0]
        return self._evaluated(self._units.tobytes(), self._free.tobytes(), self._bridged, self._passes)[:, 0]

    def _solve(self, used: np.ndarray) -> None:
        def with_free(values: np.ndarray) -> np.ndarray:
            units = self._units.copy()
            units[self._free] = values
            return units

        # A weak pull toward the present values keeps those that the data leave open from drifting.
        anchor, size = self._units[self._free], int(self._free.sum())
        solution = least_squares(
            lambda values: np.concatenate([self._projected(with_free(values), used)[0].ravel(), values - anchor]),
            anchor,
            lambda values: np.vstack([self._projected(with_free(values), used)[1].reshape(-1, size), np.eye(size)]),
            bounds=(0, 1),
            method="dogbox",
            ftol=1e-3,
            xtol=2e-2,
            max_nfev=_MAX_EVALUATIONS,
        )
        self._units = with_free(solution.x)

    def _evaluate(self, units: bytes, free: bytes, bridged: bool, passes: int) -> np.ndarray:
        """Errors at some coordinates, and a step away along each. The arguments are the key of a cache."""
        at = np.frombuffer(units)
        return self._errors(np.vstack([at, at + np.diag(_steps(at))[np.frombuffer(free, dtype=bool)]]))

    def _projected(self, units: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(windows, numbers) weighted errors that no start could remove, and their (..., coordinates) slopes."""
        errors = self._project(self._evaluated(units.tobytes(), self._free.tobytes(), self._bridged, self._passes))[
            used
        ]
        return errors[..., 0], (errors[..., 1:] - errors[..., :1]) / _steps(units)[self._free]

    def _project(self, errors: np.ndarray) -> np.ndarray:
        """From (windows, candidates, rows, channels) to (windows, numbers, candidates)."""
        scaled = np.pad(self._scaled(errors), [(0, 0), (0, self._problem.space.size), (0, 0)])
        return (scaled - self._basis @ (self._basis.mT @ scaled)) * np.sqrt(self._weights)[:, None, None]

    def _scaled(self, errors: np.ndarray) -> np.ndarray:
        return (errors / self._deviations).reshape(*errors.shape[:2], -1).mT

    def _linearize(self) -> None:
        """How the errors change with each window's start."""
        space = self._problem.space
        moves = np.broadcast_to(
            np.vstack([0 * self._state_steps, np.diag(self._state_steps)]),
            (len(self._starts), 1 + space.size, space.size),
        )
        errors = self._errors(np.tile(self._units, (1 + space.size, 1)), space.plus(self._starts[:, None], moves))
        self._by_start = (errors[:, 1:] - errors[:, :1]) / self._state_steps[:, None, None]
        self._factorize()

    def _factorize(self) -> None:
        damping = np.broadcast_to(np.diag(1 / self._trust), (len(self._starts), *[len(self._trust)] * 2))
        self._basis, self._triangle = np.linalg.qr(np.concatenate([self._scaled(self._by_start), damping], axis=1))

    def _move_starts(self, errors: np.ndarray) -> None:
        """A Gauss-Newton step for each window, or as much of it as helps: contacts bend the errors sharply."""
        self._factorize()
        scaled = self._scaled(errors[:, None])
        step = -np.linalg.solve(self._triangle, self._basis[:, : scaled.shape[1]].mT @ scaled)[..., 0]
        shares = np.array([1.0, 0.5, 0.2] if self._problem.space.floating else [1.0])
        tried = self._problem.space.plus(self._starts[:, None], shares[:, None] * step[:, None])
        outcomes = np.concatenate(
            [errors[:, None], self._errors(np.tile(self._units, (len(shares), 1)), tried)], axis=1
        )
        best = np.square(self._scaled(outcomes)).sum(axis=1).argmin(axis=1)
        self._starts = np.concatenate([self._starts[:, None], tried], axis=1)[np.arange(len(best)), best]
        self._passes += 1
        if self._passes > 1 or self._problem.space.floating:
            self._linearize()

    def _reweigh(self, errors: np.ndarray) -> None:
        """Each channel by its own errors, and windows less where theirs stand out, as after an unlogged bump."""
        numbers, shape = errors[0].size, errors.shape
        left = self._project(errors[:, None])[:, :numbers, 0].reshape(shape) / np.sqrt(self._weights)[:, None, None]
        freedom = (1 - np.square(self._basis[:, :numbers]).sum(axis=2)).reshape(shape) * self._measured[
            ..., self._channels
        ]
        mean_squares = np.square(left).sum(axis=(1, 2)) / freedom.sum(axis=(1, 2)).clip(min=1)
        self._weights = 1 / np.maximum(1, mean_squares / (_ODD_WINDOW * np.median(mean_squares) + 1e-12))
        variances = (self._weights @ np.square(left).sum(axis=1)) / freedom.sum(axis=(0, 1)).clip(min=1)
        self._deviations = np.maximum(self._deviations * np.sqrt(variances), _FINEST)

    def _choose_first_guess(self) -> None:
        spread = qmc.Sobol(len(self._units), seed=0).random(_GUESSES)
        guesses = np.vstack([self._units, np.full_like(self._units, 0.5), spread]) * self._free
        errors = self._errors(guesses)
        self._units = guesses[np.square(self._project(errors)).sum(axis=(0, 1)).argmin()]

    def _latency_shows(self, used: np.ndarray) -> bool:
        """Whether one Gauss-Newton step would take it clearly above zero. If not, it would only blur the others."""
        errors, slopes = self._projected(self._units, used)
        later = self._project(self._errors(np.vstack([self._units, [*self._units[:-1], _UNIT_STEP]])))[used]
        slopes = np.concatenate([slopes, np.diff(later) / _UNIT_STEP], axis=2)
        spread = uncertainty_of(errors, slopes, 0.68)
        step = -(spread.covariance @ np.einsum("wnp,wn->p", slopes, errors))[-1]
        return bool(
            step > _SIGNIFICANT * spread.half_widths[-1] and step * MAX_LATENCY_S > 0.02 * self._problem.timestep
        )

    def _simulate(self, units: np.ndarray | None, starts: np.ndarray) -> np.ndarray:
        return self._problem.simulate(self._rounds, units, starts, self._bridged)

    def _errors(self, units: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
        """(windows, candidates, rows, measured channels), and 0 where a row has no value."""
        starts = self._starts[:, None].repeat(len(units), axis=1) if starts is None else starts
        errors = self._problem.space.minus(self._simulate(units, starts), self._problem.measured[:, None])
        errors = np.nan_to_num(errors[..., self._channels], nan=_LARGEST).clip(-_LARGEST, _LARGEST)
        return errors * self._measured[:, None][..., self._channels]


def _steps(units: np.ndarray) -> np.ndarray:
    """Away from the upper end, beyond which a value may be unphysical."""
    return np.where(units + _UNIT_STEP > 1, -_UNIT_STEP, _UNIT_STEP)
