"""How well a reading of a clip fits the robot, the floor and gravity."""

from functools import cached_property

import numpy as np

from mjfleet.motion.clip import Clip, rates
from mjfleet.motion.skeleton import Skeleton

# Lengths are shares of the robot's size.
_TOUCHING = 0.02
_AIRBORNE = 0.04
_SHORTEST_FLIGHT = 0.2  # s
_SMOOTHING = 0.1  # s, since second differences of single frames are mostly noise
_POSES = 16  # in which shapes are tested against each other


def clearly_less(misfit: float, other: float) -> bool:
    return 1.5 * misfit + 0.5 < other


class Evidence:
    def __init__(self, clip: Clip, skeleton: Skeleton) -> None:
        self.clip, self._skeleton = clip, skeleton
        self.paths = skeleton.paths(clip)
        self.lowest = skeleton.lowest_points(self.paths)
        self.bottom = self.lowest[..., 2].min(axis=1)
        """(frames,) m: the height of the robot's lowest point."""

    @cached_property
    def beyond_limits(self) -> np.ndarray:
        """(joints,): how far each is out of its range, in all but the worst 2% of the frames."""
        joints = self.clip.joints
        return np.quantile(np.abs(joints - joints.clip(*self._skeleton.limits.T)), 0.98, axis=0)

    @cached_property
    def sliding(self) -> np.ndarray:
        """(frames - 1,) m/s: the speed over the floor of the slowest point that is lowest, or nearly so."""
        pos, axes, lowest = self.paths.pos, self.paths.axes, self.lowest[:-1]
        local = np.einsum("nbij,nbi->nbj", axes[:-1], lowest - pos[:-1])
        moved = pos[1:] + np.einsum("nbij,nbj->nbi", axes[1:], local) - lowest
        speeds = np.linalg.norm(moved[..., :2], axis=2) / np.diff(self.clip.times)[:, None]
        touching = lowest[..., 2] < self.bottom[:-1, None] + _TOUCHING * self._skeleton.size
        return np.where(touching, speeds, np.inf).min(axis=1)

    @cached_property
    def root_misfit(self) -> float:
        """Near zero for a sound clip. It only compares readings of one file, and each part is 1 where it looks odd."""
        skeleton = self._skeleton
        tilt = np.mean(1 - self.paths.axes[:, 0, 2] @ skeleton.up) / 0.25 if skeleton.floating else 0.0
        if not skeleton.on_floor:
            return float(tilt)
        off_floor = np.median(np.abs(self.bottom)) / (0.03 * skeleton.size)
        return float(tilt + off_floor + np.median(self.sliding) / (0.05 * skeleton.size))

    @cached_property
    def misfit(self) -> float:
        """The same, with what tells of the joints alone."""
        poses = np.linspace(0, len(self.clip.times) - 1, _POSES).astype(int)
        overlap = np.mean([self._skeleton.overlap(self.clip, frame) for frame in poses])
        return float(self.root_misfit + self.beyond_limits.sum() / 0.1 + overlap / (0.03 * self._skeleton.size))

    def fits_clearly_better_than(self, other: "Evidence") -> bool:
        """Legs that changed sides look sound in each frame, and show only in feet that slide more."""
        ours, theirs = self.sliding.mean(), other.sliding.mean()
        slides_less = self._skeleton.on_floor and 1.25 * ours + 0.01 * self._skeleton.size < theirs
        return clearly_less(self.misfit, other.misfit) or bool(slides_less and self.misfit < other.misfit)

    @cached_property
    def root_speed(self) -> np.ndarray:
        """(frames,) m/s, over the floor."""
        return np.linalg.norm(rates(self.paths.pos[:, 0, :2], self.clip.times), axis=1)

    def fall_rates(self) -> list[float]:
        """m/s^2 at which the centre of mass falls, in each flight."""
        times, floor = self.clip.times, np.quantile(self.bottom, 0.05)
        airborne = self.bottom > floor + _AIRBORNE * self._skeleton.size
        edges = np.flatnonzero(np.diff(airborne, prepend=False, append=False)).reshape(-1, 2)
        flights = [slice(a, b) for a, b in edges if b - a > 3 and times[b - 1] - times[a] >= _SHORTEST_FLIGHT]
        return [-2 * np.polyfit(times[rows] - times[rows][0], self.paths.com[rows, 2], 2)[0] for rows in flights]

    def accelerations(self) -> np.ndarray:
        """(frames, 3) m/s^2, of the centre of mass."""
        times = self.clip.times
        span = max(_SMOOTHING, float(np.diff(times).mean()))
        inner = times[(times >= span) & (times <= times[-1] - span)]
        before, now, after = (
            np.column_stack([np.interp(inner + shift, times, axis) for axis in self.paths.com.T])
            for shift in (-span, 0, span)
        )
        return (before - 2 * now + after) / span**2
