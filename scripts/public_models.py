"""Runs `new`, `check` and two iterations on every model of dm-control's suite and of example-robot-data.

    pip install --no-deps --target FOLDER dm-control example-robot-data
    python scripts/public_models.py FOLDER [PATTERN]

Exits with 1 if fewer than 90% train, or if any fails other than by a refusal from `new`.
"""

import contextlib
import io
import logging
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

import mjfleet
from mjfleet.cli.commands import check, new, train
from mjfleet.diagnosis.actions import dead_actions
from mjfleet.env.task import Task

# The robots of example-robot-data that walk, drive or fly, for which a user would give floating=true. The arms that
# two of its drones carry are trained on a fixed base.
TRAVELLERS = re.compile(
    r"a1|alexander.*|anymal.*|b1.*|bolt|centauro|g1_.*|go[12]|human|hyq.*|icub.*|iris.*|laikago|quadrotor.*|"
    r"quadruped|romeo.*|simple_humanoid.*|solo.*|talos_(full|reduced).*|tiago.*"
)
QUICK = ("fleet=inline", "fleet.num_envs=8", "algo.steps=8", "train.iterations=2", "logger=none")


def models(folder: Path) -> list[Path]:
    suite, robots = (
        sorted(folder.glob("dm_control/suite/*.xml")),
        sorted(folder.glob("**/example-robot-data/**/*.urdf")),
    )
    if not (suite and robots):
        sys.exit(f"{folder} does not hold both packages.\n\n{__doc__}")
    return suite + robots


def attempt(model: Path, out: Path) -> tuple[str, str]:
    """`trains`, `refused` or `fails`, and the kind of task or the reason."""
    floating = ["floating=true"] if model.suffix == ".urdf" and TRAVELLERS.fullmatch(model.stem) else []
    try:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            new.main([f"model={model}", f"out={out}", *floating])
    except mjfleet.ConfigError as refusal:
        return "refused", str(refusal)
    name = next(out.glob("task/*.yaml")).stem
    task = Task(mjfleet.load_task(name, config_dir=out), 8, 0)
    if overlaps := task.overlaps():
        return "fails", f"links start inside each other: {overlaps}"
    if dead := dead_actions(task):
        return "fails", f"actions that do nothing: {dead}"
    with contextlib.redirect_stdout(io.StringIO()) as checked:
        check.main(["--config-dir", str(out), f"task={name}"])
        train.main(["--config-dir", str(out), f"task={name}", *QUICK, f"run.dir={out / 'run'}"])
    kind, verdict = printed.getvalue().splitlines()[0], re.findall("Under zero action.*?: (.*)", checked.getvalue())
    return "trains", f"{kind.partition(': ')[2]} Under zero action: {verdict[0]}"


def main(folder: str, pattern: str = "") -> int:
    logging.disable(logging.WARNING)
    counts = Counter[str]()
    for model in models(Path(folder).absolute()):
        label = f"{model.parents[1].name}/{model.name}"
        if re.search(pattern, label):
            with tempfile.TemporaryDirectory() as out:
                try:
                    outcome, detail = attempt(model, Path(out))
                except Exception as error:  # one model's failure must not hide the others'
                    outcome, detail = "fails", f"{type(error).__name__}: {error}"
            counts[outcome] += 1
            print(f"{outcome:8}{label:57} {detail}", flush=True)
    total = counts.total()
    print(f"\n{counts['trains']} of {total} train, {counts['refused']} are refused, and {counts['fails']} fail.")
    return int(counts["fails"] > 0 or counts["trains"] < 0.9 * total)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if 2 <= len(sys.argv) <= 3 else __doc__)
