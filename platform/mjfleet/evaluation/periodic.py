"""Evaluation during training."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from mjfleet.env.cfg import EnvCfg
from mjfleet.evaluation.cfg import EvalCfg
from mjfleet.evaluation.evaluate import backends_for, capped, evaluate
from mjfleet.evaluation.matrix import Matrix
from mjfleet.evaluation.results import Results
from mjfleet.evaluation.subjects import Subject
from mjfleet.fleet.workers import Workers
from mjfleet.training.run import Observer, Training


class PeriodicEvaluation(Observer):
    """It runs on the training's actors but in worlds of its own, so the training goes exactly as without it.

    The best checkpoint, by success and then by return, is kept as `checkpoints/best.pt`.
    """

    def __init__(
        self, task: EnvCfg, cfg: EvalCfg, run: Training, film: Callable[[Results, Path, Workers], object]
    ) -> None:
        training, self._film = run.cfg, film
        backends = backends_for(cfg, training.fleet, training.backend, run.driver.fleet.capacity)
        self._every = cfg.every or run.driver.last_iteration
        if terrain := task.scene.rough:  # on all rows, or the best would be chosen on the easiest
            task = replace(task, scene=replace(task.scene, terrain=replace(terrain, max_init_terrain_level=None)))
        # The next seed, so that these are not the episodes that the training starts with.
        self._matrix = Matrix(task, [self._subject(run)], capped(cfg, training.fleet), backends, training.seed + 1)
        self.latest: Results | None = None
        """The results of the last iteration, if it was evaluated."""

    def measure(self, run: Training) -> Mapping[str, float]:
        iteration, self.latest = run.driver.iteration, None
        if iteration % self._every and iteration < run.driver.last_iteration:
            return {}
        subject = self._subject(run)
        self._matrix.subjects = [subject]
        self.latest = evaluate(self._matrix, run.driver.fleet.workers)
        scores = {name: item["mean"] for name, item in self.latest.summary["checkpoints"][0]["measures"].items()}
        record = run.folder.path / "best.json"
        best = json.loads(record.read_text()) if record.exists() else None
        if best is None or (scores["success"], scores["return"]) > (best["success"], best["return"]):
            subject.checkpoint.save(run.folder.path / "checkpoints/best.pt")
            run.folder.write_json(record.name, {"iteration": iteration, **scores})
        if self._matrix.cfg.video:
            self._film(self.latest, run.folder.path / f"videos/{iteration:07d}.mp4", run.driver.fleet.workers)
        passed = {} if self.latest.summary["passed"] is None else {"eval/passed": float(self.latest.summary["passed"])}
        return {f"eval/{name}": value for name, value in scores.items()} | passed

    @staticmethod
    def _subject(run: Training) -> Subject:
        return Subject(f"iteration {run.driver.iteration}", run.driver.without_worlds(run.config), run.driver.policy())
