"""What a reader in a hurry should know, a sentence or two on each line."""

from collections.abc import Iterator, Sequence
from typing import Any

from mjfleet.evaluation.clips import describe_failures
from mjfleet.evaluation.results import describe_place, format_estimate

_FEW_SEEDS = 10  # with fewer, an outcome of one run in five goes unseen more than once in ten
_MAX_FAILURES = 5
_MAX_REASONS = 3


def verdict(summary: dict[str, Any]) -> list[str]:
    lines = [*_across_seeds(summary), *(_checkpoint(entry, summary["cells"]) for entry in summary["checkpoints"])]
    first, *others = summary["checkpoints"]
    if any(entry["training_ranges"] != first["training_ranges"] for entry in others):
        lines.append(f"They trained on different ranges. All ran under the task of {first['checkpoint']}.")
    if summary["episodes_per_cell"] == 1:
        lines.append("One episode a cell gives no interval for the return or a metric. Raise eval.episodes.")
    lines += [*_weakest_clips(summary), *_stress(summary), *_paired(summary)]
    return lines + [_threshold(item) for item in summary["failures"][:_MAX_FAILURES]]


def _across_seeds(summary: dict[str, Any]) -> Iterator[str]:
    for entry in summary["configurations"]:
        yield _configuration(entry)
    for entry in summary["configuration_comparisons"]:
        chance = format_estimate(entry["probability_of_improvement"]["success"], "success")
        yield (
            f"{entry['configuration']} against {entry['baseline']}, across training seeds. "
            f"By interquartile mean, {_judge(entry['iqm_difference'])}. By mean, {_judge(entry['mean_difference'])}. "
            f"The probability of improvement in success is {chance}."
        )
    counts = [len(entry["seeds"]) for entry in summary["configurations"] if entry["iqm"]]
    if counts and (fewest := min(counts)) < _FEW_SEEDS:
        yield (
            f"With {fewest} training seeds, these intervals hold only if other runs would be like those seen: "
            f"what befalls one run in five goes unseen in {0.8**fewest:.0%} of such studies."
        )


def _configuration(entry: dict[str, Any]) -> str:
    name, iterations = entry["configuration"], entry["iterations"]
    if entry["iqm"] is None:
        return f"{name} has one training seed, so it is not compared across seeds."
    iqm, mean = (format_estimate(entry[key]["success"], "success") for key in ("iqm", "mean"))
    line = f"{name}, over {len(iterations)} training seeds: success has interquartile mean {iqm} and mean {mean}."
    if len(set(iterations)) > 1:
        line += f" Its runs are at different iterations, from {min(iterations)} to {max(iterations)}."
    if entry["left_out"]:
        line += f" Left out for repeating a seed: {', '.join(entry['left_out'])}."
    return line


def _checkpoint(entry: dict[str, Any], cells: list[dict[str, Any]]) -> str:
    line = f"{entry['checkpoint']} succeeds in {format_estimate(entry['measures']['success'], 'success')} of episodes."
    own = [cell for cell in cells if cell["checkpoint"] == entry["checkpoint"]]
    if len(own) > 1:
        weakest = min(own, key=lambda cell: (cell["measures"]["success"]["mean"], cell["measures"]["return"]["mean"]))
        success = format_estimate(weakest["measures"]["success"], "success")
        line += f" It is weakest at {describe_place(weakest, ('backend', 'variant'))}: {success}."
    return f"{line} {_by_training_range(entry['inside_training'], entry['outside_training'])}"


def _weakest_clips(summary: dict[str, Any]) -> Iterator[str]:
    for label in [entry["checkpoint"] for entry in summary["checkpoints"]]:
        failing = [entry for entry in summary["clips"] if entry["checkpoint"] == label and entry["failures_at_s"]]
        if weakest := min(failing, key=lambda entry: entry["measures"]["success"]["mean"], default=None):
            yield f"{label} fails most on the clip {weakest['clip']}: {describe_failures(weakest)}."


def _stress(summary: dict[str, Any]) -> Iterator[str]:
    if "stress" in summary and not summary["stress"]["findings"]:
        yield "The stress test found no failure that repeats, within the terms' widest ranges."
    for finding in summary.get("stress", {}).get("findings", [])[:1]:
        success = format_estimate(finding["success"], "success")
        yield f"Under the mildest failing condition of the stress test, it succeeds in {success}."


def _by_training_range(inside: dict[str, Any], outside: dict[str, Any]) -> str:
    if not outside["episodes"]:
        return f"All are inside its training ranges, and it fails {inside['failures']} of {inside['episodes']}."
    reasons = list(outside["reasons"])
    named = ", ".join(reasons[:_MAX_REASONS])
    if len(reasons) > _MAX_REASONS:
        named += f" and {len(reasons) - _MAX_REASONS} more"
    expected = f"({named}), where failing is expected, it fails {outside['failures']} of {outside['episodes']}."
    if not inside["episodes"]:
        return f"None is inside its training ranges. Outside them {expected}"
    return f"Inside its training ranges it fails {inside['failures']} of {inside['episodes']}. Outside them {expected}"


def _paired(summary: dict[str, Any]) -> Iterator[str]:
    measures = ("success", "return") if summary["episodes_per_cell"] > 1 else ("success",)
    # Beside a comparison across seeds, those of single runs would read as evidence on their configurations.
    for entry in [] if summary["configuration_comparisons"] else summary["comparisons"]:
        yield f"{entry['checkpoint']} against {entry['baseline']}: {_judge(entry['difference'], measures)}."
    for entry in summary["backend_gap"]:
        yield f"{entry['checkpoint']} on Warp against CPU MuJoCo: {_judge(entry['difference'], measures)}."


def _threshold(item: dict[str, Any]) -> str:
    side = "min" if item["min"] is not None and not item["value"] >= item["min"] else "max"
    line = f"{item['measure']} is {item['value']:.3g} at {describe_place(item)}; its {side} is {item[side]:g}."
    return f"{line} That cell is {item['training']} the training ranges."


def _judge(difference: dict[str, Any], measures: Sequence[str] = ("success", "return")) -> str:
    def one(measure: str) -> str:
        gap = difference[measure]
        word = "higher" if gap["low"] > 0 else "lower" if gap["high"] < 0 else "not clearly different"
        return f"{measure} is {word}, {format_estimate(gap, measure, signed=True)}"

    return "; ".join(map(one, measures))
