"""Grouping runs by their configs."""

from mjfleet.storage.configs import UNSET, differences, group_by_configuration


def config(seed=1, name="walk", **algo):
    incidental = {"run": {"dir": f"runs/{seed}"}, "logger": {"group": seed}, "fleet": {"queue": seed > 1}}
    return {"seed": seed, "algo": {"gamma": 0.9, "hidden": [8, 8]} | algo, "task": {"name": name}, **incidental}


def test_seeds_of_one_configuration_are_one_group():
    configs = [config(1), config(1, gamma=1), config(2, hidden=(8, 8), added=None), config(2, gamma=1.0)]
    assert group_by_configuration(configs) == {"algo.gamma=0.9": [0, 2], "algo.gamma=1": [1, 3]}
    assert differences(configs) == {"algo.gamma": [0.9, 1, 0.9, 1.0]}
    assert group_by_configuration([config(1), config(2)]) == {"walk": [0, 1]}


def test_a_label_has_only_the_keys_that_tell_groups_apart():
    configs = [config(), config(name="run", gamma=0.5, clip=0.1)]
    assert list(group_by_configuration(configs)) == ["task.name=walk", "task.name=run"]
    assert differences(configs)["algo.clip"] == [UNSET, 0.1]


def test_runs_whose_task_is_unknown_are_never_grouped():
    groups = group_by_configuration([None, {"seed": 1}, {"seed": 2}, None])
    assert groups == {"no config #1": [0], "run #1": [1], "run #2": [2], "no config #2": [3]}
    assert group_by_configuration([]) == {}


def test_empty_mapping_differs_from_null_and_an_unnamed_algorithm_is_ppo():
    assert differences([{"adr": {}}, {"adr": None}]) == {"adr": [{}, None]}
    assert differences([config(), config(func="ppo")]) == {}
