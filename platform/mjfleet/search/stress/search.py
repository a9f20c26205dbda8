"""Finds failures among extreme conditions, narrows them down, and measures each term's margin."""

import math
from itertools import islice
from typing import Any

import numpy as np

from mjfleet.evaluation.intervals import wilson
from mjfleet.evaluation.matrix import Matrix
from mjfleet.search.evolution import evolve
from mjfleet.search.rounds import Answer, Rounds
from mjfleet.search.stress.conditions import Conditions
from mjfleet.search.trials import Candidates, Trials

_WAVE = 32  # conditions in a round of looking
_EXTREME = 0.25  # both parameters of the beta distribution, which puts two thirds of the draws in the outer tenths
_SUSPECTS = 24  # failed conditions that are tried again
_OF_ONE_TERM, _OF_ALL_TERMS = (0.0, 0.6, 0.85), (0.6, 0.8, 0.93)  # factors by which a failure is eased
_MAX_EASINGS = 20
_LEVELS = np.arange(1, 9) / 8  # severities at which a margin is measured


class Stress:
    """Making one refuses bad input."""

    def __init__(self, matrix: Matrix) -> None:
        assert matrix.cfg.stress is not None
        self._matrix, self._cfg, self._conditions = matrix, matrix.cfg.stress, Conditions(matrix)
        self._variants = np.array(matrix.variants, dtype=int)
        self._size = len(self._conditions.names)

    def run(self, rounds: Rounds) -> dict[str, Any]:
        """The entry `stress` of `eval.json`."""
        self._trials = Trials(self._matrix, rounds)
        tried, variants, failed, returns = self._look()
        first = int(failed.argmax()) + 1 if failed.any() else None
        found = self._narrow_down(tried[failed], variants[failed])
        searched = self._trials.episodes
        findings = [self._describe(severities, variant) for severities, variant in found]
        looked = slice(self._cfg.episodes)  # those after it were guided, and so are no fair sample
        terms = self._rank(tried[looked], failed[looked], returns[looked])
        margins = self._margins(np.zeros(self._size), None, self._directions(), "margins")
        for term in terms:
            term["margins"] = [margin for margin in margins if margin["term"] == term["term"]]
        return {
            "failure_rate": self._cfg.failure_rate,
            "confidence": self._matrix.cfg.confidence,
            "episodes": {"to_first_failure": first, "search": searched, "all": self._trials.episodes},
            "terms": terms,
            "findings": findings,
        }

    def _look(self) -> list[np.ndarray]:
        """Failures that need several terms lie in corners. If none fails, it follows the return downhill."""
        random, looked = np.random.default_rng(self._matrix.task.seed), list[tuple[np.ndarray, ...]]()

        def try_once(units: np.ndarray) -> np.ndarray:
            severities = self._conditions.from_units(units[:, :-1])
            variants = (units[:, -1] * len(self._variants)).astype(int).clip(max=len(self._variants) - 1)
            answer = self._run(severities, variants, 1, f"look {len(looked)}", np.arange(len(units)))
            looked.append((severities, variants, answer["success"][:, 0] == 0, answer["return"][:, 0]))
            self._trials.rounds.progress(
                {"episodes": self._trials.episodes, "failures": sum(x[2].sum() for x in looked)}
            )
            return answer["return"][:, 0]

        units = random.beta(_EXTREME, _EXTREME, (self._cfg.episodes, self._size + 1))
        units[:, -1] = random.uniform(size=len(units))
        returns = try_once(units)
        generations = evolve(units[returns.argmin()].clip(0.2, 0.8), 0.25, _WAVE, self._matrix.task.seed, try_once)
        for _ in () if looked[0][2].any() else islice(generations, max(1, self._cfg.episodes // _WAVE)):
            if looked[-1][2].any():
                break
        return [np.concatenate(column) for column in zip(*looked, strict=True)]

    def _narrow_down(self, failures: np.ndarray, variants: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """From the mildest that fails again, and then from those that no earlier finding explains."""
        mildest = np.argsort(np.linalg.norm(failures, axis=1), kind="stable")
        found: list[tuple[np.ndarray, int]] = []
        while len(mildest) and len(found) < self._cfg.findings:
            suspects = mildest[:_SUSPECTS]
            if not (again := self._fail(failures[suspects], variants[suspects])).any():
                break
            start = suspects[again.argmax()]
            severities, variant = self._ease(failures[start], variants[start]), int(variants[start])
            if not any(np.array_equal(np.sign(severities), np.sign(other)) and variant == own for other, own in found):
                found.append((severities, variant))
            explained = (failures * np.sign(severities) >= 0.8 * np.abs(severities)).all(axis=1) & (variants == variant)
            mildest = mildest[again.argmax() + 1 :]
            mildest = mildest[~explained[mildest]]
        return sorted(found, key=lambda item: float(np.linalg.norm(item[0])))

    def _ease(self, severities: np.ndarray, variant: int) -> np.ndarray:
        """Take the mildest neighbour that still fails, until none does."""
        for _ in range(_MAX_EASINGS):
            active, own = np.flatnonzero(severities), np.eye(self._size)
            factors = [1 - (1 - factor) * own[term] for term in active for factor in _OF_ONE_TERM]
            factors += [np.full(self._size, factor) for factor in _OF_ALL_TERMS]
            eased = np.unique(self._conditions.snapped(severities * np.array(factors)), axis=0)
            eased = eased[np.linalg.norm(eased, axis=1) < np.linalg.norm(severities) - 1e-9]
            if not len(eased) or not (failing := self._fail(eased, np.full(len(eased), variant))).any():
                break
            # Terms that are not needed go first, since a little of each would otherwise stay for many rounds.
            severities = min(eased[failing], key=lambda row: (np.count_nonzero(row), np.linalg.norm(row)))
            self._trials.rounds.progress({"episodes": self._trials.episodes, "severity": math.hypot(*severities)})
        return severities

    def _fail(self, severities: np.ndarray, variants: np.ndarray) -> np.ndarray:
        """Always on the same seeds. More must fail than the bar asks, since the search picks whichever got lucky."""
        successes = self._run(severities, variants, self._cfg.repeats, "narrow")["success"]
        return 1 - successes.mean(axis=1) > self._cfg.failure_rate

    def _describe(self, severities: np.ndarray, variant: int) -> dict[str, Any]:
        scene, names = self._matrix.task.scene, self._conditions.names
        needed = [(int(term), float(np.sign(severities[term]))) for term in np.flatnonzero(severities)]
        chosen = zip(scene.axes.values(), self._variants[variant], strict=True)
        return {
            "pin": dict(zip(names, self._conditions.values(severities).tolist(), strict=True)),
            "variants": [list(entity.sources)[index] for entity, index in chosen],
            "severity": float(np.linalg.norm(severities)),
            "needs": self._margins(severities, variant, needed, "findings"),
        }

    def _directions(self) -> list[tuple[int, float]]:
        return [(term, float(side)) for term, sides in enumerate(self._conditions.sides) for side in sides if side]

    def _margins(
        self, base: np.ndarray, variant: int | None, directions: list[tuple[int, float]], stream: str
    ) -> list[dict[str, Any]]:
        """Where each term crosses the bar, with the others at `base`, on fresh seeds. The end of a range goes first."""
        if not directions:
            return []
        lines = np.tile(base, (len(directions), len(_LEVELS) + 1, 1))
        for line, (term, side) in zip(lines, directions, strict=True):
            line[:, term] = side * np.append(0, _LEVELS)
        episodes, rates = self._matrix.cfg.episodes, np.zeros(lines.shape[:2])

        def failure_rates(severities: np.ndarray) -> np.ndarray:
            distinct, which = np.unique(self._conditions.snapped(severities), axis=0, return_inverse=True)
            variants = None if variant is None else np.full(len(distinct), variant)
            return 1 - self._run(distinct, variants, episodes, stream)["success"].mean(axis=1)[which]

        rates[:] = failure_rates(lines[:, -1])[:, None]
        if (near := wilson(rates[:, -1], episodes, self._matrix.cfg.confidence).high >= self._cfg.failure_rate).any():
            rates[near, :-1] = failure_rates(lines[near, :-1].reshape(-1, self._size)).reshape(-1, len(_LEVELS))
        self._trials.rounds.progress({"episodes": self._trials.episodes, "margins": len(directions)})
        values = self._conditions.values(lines)
        return [self._margin(term, values[n, :, term], rates[n]) for n, (term, _) in enumerate(directions)]

    def _margin(self, term: int, values: np.ndarray, rates: np.ndarray) -> dict[str, Any]:
        """`fails_at` lies between the last value that surely holds and the first that surely fails. None is beyond."""
        _, low, high = wilson(rates, self._matrix.cfg.episodes, self._matrix.cfg.confidence)

        def first(crossed: np.ndarray) -> float | None:
            return float(values[crossed.argmax()]) if crossed.any() else None

        bar = self._cfg.failure_rate
        holding = int(np.append(high >= bar, True).argmax())
        return {
            "term": self._conditions.names[term],
            "from": float(values[0]),
            "to": float(values[-1]),
            "fails_at": first(rates >= bar),
            "holds_until": float(values[holding - 1]) if holding else None,
            "surely_fails_at": first(low > bar),
        }

    def _rank(self, tried: np.ndarray, failed: np.ndarray, returns: np.ndarray) -> list[dict[str, Any]]:
        """By the difference in failures between the two halves of a term's range, and then by that in the return."""
        terms = []
        for name, severities, sides in zip(self._conditions.names, tried.T, self._conditions.sides, strict=True):
            upper = severities > sides.mean()
            halves = [half if half.any() else ~half for half in (~upper, upper)]
            worse, better = sorted(halves, key=lambda half: (-failed[half].mean(), returns[half].mean()))
            ours, theirs = (
                wilson(failed[half].mean(), int(half.sum()), self._matrix.cfg.confidence) for half in (worse, better)
            )
            more = float(ours.mean - theirs.mean)  # with Newcombe's interval
            below, above = (
                np.hypot(ours.mean - ours.low, theirs.high - theirs.mean),
                np.hypot(ours.high - ours.mean, theirs.mean - theirs.low),
            )
            terms.append(
                {
                    "term": name,
                    "worse_half": "upper" if worse is halves[1] else "lower",
                    "more_failures": {"mean": more, "low": more - float(below), "high": more + float(above)},
                    "return_lost": float(returns[better].mean() - returns[worse].mean()),
                }
            )
        return sorted(terms, key=lambda term: (-term["more_failures"]["mean"], -term["return_lost"]))

    def _run(
        self,
        severities: np.ndarray,
        variants: np.ndarray | None,
        episodes: int,
        stream: str,
        first: np.ndarray | int = 0,
    ) -> Answer:
        """Without `variants`, the episodes go through all in turn."""
        turns = np.tile(np.arange(episodes) % len(self._variants), (len(severities), 1))
        chosen = turns if variants is None else variants[:, None].repeat(episodes, axis=1)
        pins = dict(zip(self._conditions.names, self._conditions.values(severities).T[..., None], strict=True))
        return self._trials.run(
            Candidates(self._variants[chosen], pins, lambda _: self._matrix.subjects[0].policy, first), stream
        )
