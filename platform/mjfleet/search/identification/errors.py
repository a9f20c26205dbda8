"""The errors of replayed windows, less what a change of their starting states could remove (Kaufman 1975).

A start that is taken from noisy rows would bias a fit. So the starts are fitted too, but here, window by window, and
the optimizer gets a problem of the parameters alone.
"""

from collections.abc import Callable

import numpy as np

from mjfleet.search.identification.problem import Problem
from mjfleet.search.rounds import Rounds

DIVERGED = 1e3  # the error of such a world

_POSITION_TRUST, _VELOCITY_TRUST = 0.02, 2.0  # how far a start may have to move in one pass
_FINEST = 1e-6  # no channel counts as more exact than this
_ODD_WINDOW = 3.0  # times the usual mean square, from which a window counts for less


class WindowErrors:
    """Raw errors are (windows, candidates, rows, measured channels), and 0 where a row has no value."""

    def __init__(self, problem: Problem, rounds: Rounds, bridged: bool) -> None:
        self._problem, self._rounds, self.bridged, space = problem, rounds, bridged, problem.space
        self.starts = np.array([window.start for window in problem.windows])
        measured = np.isfinite(space.minus(problem.measured, problem.measured))
        self.channels = measured.any(axis=(0, 1))
        self._measured = measured[..., self.channels]
        self.deviations, self.weights = np.fmax(problem.noise, _FINEST)[self.channels], np.ones(len(self.starts))
        is_position = np.arange(space.size) < space.nv
        self._trust = np.where(is_position, _POSITION_TRUST, _VELOCITY_TRUST)
        # Steps of the differences. The shorter they are, the fewer cross the onset of a contact.
        self._state_steps = np.where(is_position, 1e-4, 1e-3) * (1e-3 if problem.in_float64 else 1)
        self._unit_step = 1e-4 if space.floating and problem.in_float64 else 1e-3
        self._kept: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def simulate(self, units: np.ndarray | None, starts: np.ndarray | None = None) -> np.ndarray:
        starts = self.starts[:, None].repeat(1 if units is None else len(units), axis=1) if starts is None else starts
        return self._problem.simulate(self._rounds, units, starts, self.bridged)

    def raw(self, units: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
        """For (candidates, coordinates)."""
        return self._errors_of(self.simulate(units, starts))

    def with_slopes(self, units: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One candidate's raw errors, and their slopes along the `free` coordinates."""
        if (key := units.tobytes() + free.tobytes() + bytes(self.bridged)) not in self._kept:
            steps = np.diag(np.where(units + self._unit_step > 1, -1, 1) * self._unit_step)[free]
            found = _differences(
                lambda moves: self.raw((units + moves).clip(0, 1)), steps, self._problem.space.floating
            )
            self._kept = dict([*self._kept.items()][-2:]) | {key: found}
        return self._kept[key]

    def projected(self, raw: np.ndarray) -> np.ndarray:
        """(windows, numbers, candidates), in deviations, and weighted."""
        scaled = np.pad(self._scaled(raw), [(0, 0), (0, self._problem.space.size), (0, 0)])
        return (scaled - self._basis @ (self._basis.mT @ scaled)) * np.sqrt(self.weights)[:, None, None]

    def linearize(self, units: np.ndarray) -> None:
        """Learn how the errors change with each window's start."""
        space = self._problem.space

        def moved(moves: np.ndarray) -> np.ndarray:
            starts = space.plus(self.starts[:, None], np.broadcast_to(moves, (len(self.starts), *moves.shape)))
            return self.raw(np.tile(units, (len(moves), 1)), starts)

        both_ways = space.floating and not self._problem.in_float64
        self._by_start = _differences(moved, np.diag(self._state_steps), both_ways)[1]
        self._factorize()

    def reweigh(self, raw: np.ndarray) -> None:
        """Each channel by its own errors, and windows less where theirs stand out, as after an unlogged bump."""
        numbers, shape = raw[0].size, self._measured.shape
        left = self.projected(raw)[:, :numbers, 0].reshape(shape) / np.sqrt(self.weights)[:, None, None]
        freedom = (1 - np.square(self._basis[:, :numbers]).sum(axis=2)).reshape(shape) * self._measured
        mean_squares = np.square(left).sum(axis=(1, 2)) / freedom.sum(axis=(1, 2)).clip(min=1)
        self.weights = 1 / np.maximum(1, mean_squares / (_ODD_WINDOW * np.median(mean_squares) + 1e-12))
        variances = (self.weights @ np.square(left).sum(axis=1)) / freedom.sum(axis=(0, 1)).clip(min=1)
        self.deviations = np.maximum(self.deviations * np.sqrt(variances), _FINEST)
        self._factorize()

    def move_starts(self, units: np.ndarray, raw: np.ndarray) -> None:
        """A Gauss-Newton step for each window, or as much of it as helps: contacts bend the errors sharply."""
        scaled, space = self._scaled(raw), self._problem.space
        step = -np.linalg.solve(self._triangle, self._basis[:, : scaled.shape[1]].mT @ scaled)[..., 0]
        shares = np.array([1.0, 0.5, 0.2] if space.floating else [1.0])
        self._take_best(units, raw, space.plus(self.starts[:, None], shares[:, None] * step[:, None]))

    def hand_over_starts(self, units: np.ndarray) -> None:
        """Impacts change velocities faster than rows can show, so a replay of the window before knows them better."""
        states, nq = self.simulate(units[None]), self._problem.space.nq
        tried = self.starts[:, None].repeat(2, axis=1)
        for number, row in self._problem.handovers():
            if np.isfinite(arrived := states[number - 1, 0, row]).all():
                tried[number, 0], tried[number, 1, nq:] = arrived, arrived[nq:]
        self._take_best(units, self._errors_of(states), tried)

    def _take_best(self, units: np.ndarray, raw: np.ndarray, tried: np.ndarray) -> None:
        """Out of the present starts, which have these errors, and (windows, candidates, state) others."""
        others = self.raw(np.tile(units, (tried.shape[1], 1)), tried)
        best = np.square(self._scaled(np.concatenate([raw, others], axis=1))).sum(axis=1).argmin(axis=1)
        self.starts, self._kept = np.concatenate([self.starts[:, None], tried], axis=1)[np.arange(len(best)), best], {}

    def _factorize(self) -> None:
        damping = np.tile(np.diag(1 / self._trust), (len(self.starts), 1, 1))
        self._basis, self._triangle = np.linalg.qr(np.concatenate([self._scaled(self._by_start), damping], axis=1))

    def _scaled(self, raw: np.ndarray) -> np.ndarray:
        return (raw / self.deviations).reshape(*raw.shape[:2], -1).mT

    def _errors_of(self, states: np.ndarray) -> np.ndarray:
        errors = self._problem.space.minus(states, self._problem.measured[:, None])[..., self.channels]
        return np.nan_to_num(errors, nan=DIVERGED).clip(-DIVERGED, DIVERGED) * self._measured[:, None]


def _differences(
    errors_after: Callable[[np.ndarray], np.ndarray], steps: np.ndarray, both_ways: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The errors without a move, and their slopes along each row of `steps`.

    A contact that begins one physics step sooner makes the errors jump. Of two ways, the one without a jump counts.
    """
    errors = errors_after(np.vstack([0 * steps[:1], steps, *[-steps] * both_ways]))
    changes, sizes = errors[:, 1:] - errors[:, :1], steps.sum(axis=1)[:, None, None]
    if both_ways:
        forward, backward = np.split(changes, 2, axis=1)
        ahead, behind = (np.square(part).sum(axis=(2, 3), keepdims=True) for part in (forward, backward))
        changes = np.where((behind > 0) & (behind < ahead), -backward, forward)  # at a range's end, one way is no move
    return errors[:, :1], changes / sizes
