"""A clip is read right, or refused with its fault named."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from clip_files import as_xyzw, dance_rows, npz_arrays, turned, write_csv
from helpers import task
from mjfleet import ConfigError, MotionCfg, SceneBuilder
from mjfleet.motion.loading import load_motion
from mjfleet.motion.skeleton import Skeleton


@cache
def skeleton_of(name):
    scene = SceneBuilder(task(name).scene)
    return Skeleton(scene.models(()).layout, "robot")


class Sample:
    def __init__(self, name, rows, fps):
        self.skeleton, self.rows, self.fps = skeleton_of(name), rows, fps

    def read(self, path, **settings):
        (clip,) = load_motion(MotionCfg(str(path), **settings), self.skeleton).clips
        return np.hstack([clip.root, clip.joints])

    def csv(self, rows, **settings):
        return self.read(write_csv("clip.csv", rows), **{"fps": self.fps} | settings)

    def npz(self, arrays, **settings):
        np.savez("clip.npz", **npz_arrays(self.skeleton.model, self.rows, self.fps) | arrays)
        return self.read("clip.npz", **settings)

    def with_joints(self, joints):
        return np.hstack([self.rows[:, :7], joints])

    def depths(self):
        """Of each body in the tree."""
        model, depths = self.skeleton.model, {0: 0}
        for body in range(1, model.nbody):
            depths[body] = depths[model.body_parentid[body]] + 1
        return np.array([depths[body] for body in self.skeleton.bodies])


@pytest.fixture
def go1():
    return Sample("go1_track", dance_rows(), 50)


@pytest.fixture(params=["dance", "g1_wave", "g1_walk"])
def sample(request, monkeypatch):
    if request.param == "dance":
        return request.getfixturevalue("go1")
    robots = request.getfixturevalue("robots")
    monkeypatch.setitem(os.environ, "MENAGERIE_ROOT", str(robots))
    return Sample("g1_track", np.loadtxt(robots.parent / f"motions/{request.param}.csv", delimiter=","), 30)


def assert_read(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("yaw", [0.0, 0.8, 1.57, 2.3, 3.14, -1.57])
def test_quaternion_order_is_found_in_any_heading_and_a_wrong_one_is_refused(sample, yaw):
    rows = turned(sample.rows, yaw)
    for order, wrong, stored in (("wxyz", "xyzw", rows), ("xyzw", "wxyz", as_xyzw(rows))):
        assert_read(sample.csv(stored), rows)
        assert_read(sample.csv(stored, quaternion=order), rows)
        with pytest.raises(ConfigError, match=f"Give motion.quaternion={order}"):
            sample.csv(stored, quaternion=wrong)


def test_other_joint_orders_are_named_and_then_read(sample):
    names, joints = np.array(sample.skeleton.joint_names), sample.rows[:, 7:]
    orders = {"breadth_first": np.argsort(sample.depths()[1:], kind="stable"), "alphabetical": np.argsort(names)}
    for name, order in orders.items():
        with pytest.raises(ConfigError, match="joint order"):
            sample.csv(sample.with_joints(joints[:, order]))
        assert_read(sample.csv(sample.with_joints(joints[:, order]), joints=name), sample.rows)
    generator = np.random.default_rng(0)
    for order in [np.arange(len(names))[::-1], *(generator.permutation(len(names)) for _ in range(3))]:
        with pytest.raises(ConfigError, match="joint order"):
            sample.csv(sample.with_joints(joints[:, order]))
        assert_read(sample.csv(sample.with_joints(joints[:, order]), joints=tuple(names[order])), sample.rows)


def test_swapped_legs_are_refused(sample):
    order, size = np.arange(sample.rows.shape[1] - 7), 3 if sample.fps == 50 else 6
    order[: 2 * size] = np.roll(order[: 2 * size], size)
    with pytest.raises(ConfigError, match="joint order"):
        sample.csv(sample.with_joints(sample.rows[:, 7:][:, order]))


def test_other_units_are_named_and_then_read(sample):
    degrees = sample.with_joints(np.degrees(sample.rows[:, 7:]))
    with pytest.raises(ConfigError, match="angle_unit=deg"):
        sample.csv(degrees)
    assert_read(sample.csv(degrees, angle_unit="deg"), sample.rows)
    with pytest.raises(ConfigError, match="looks like radians"):
        sample.csv(sample.rows, angle_unit="deg")
    for unit, factor in (("cm", 100), ("mm", 1000), ("inch", 1 / 0.0254)):
        rows = np.hstack([sample.rows[:, :3] * factor, sample.rows[:, 3:]])
        with pytest.raises(ConfigError, match=f"length_unit={unit}"):
            sample.csv(rows)
        assert_read(sample.csv(rows, length_unit=unit), sample.rows)


@pytest.mark.parametrize(
    ("shift", "message"), [(-0.05, "under the floor"), (-0.15, "under the floor"), (0.2, "floats")]
)
def test_another_floor_is_named_and_then_read(sample, shift, message):
    rows = sample.rows.copy()
    rows[:, 2] += shift
    with pytest.raises(ConfigError, match=f"{message}.*height_offset"):
        sample.csv(rows)
    assert_read(sample.csv(rows, height_offset=-shift), sample.rows)


def test_a_frame_rate_that_is_far_too_high_is_refused(sample):
    with pytest.raises(ConfigError, match="frame rate"):
        sample.csv(sample.rows, fps=10 * sample.fps)


def test_gravity_tells_the_frame_rate_of_a_jump(go1):
    rows, times = np.tile(go1.rows[0], (180, 1)), np.arange(180) / 120
    rows[:, 2] += np.maximum(0, 9.81 / 2 * (0.25**2 - (times - 0.75) ** 2))
    assert_read(go1.csv(rows, fps=120), rows)
    with pytest.raises(ConfigError, match="Gravity fits 120 frames/s"):
        go1.csv(rows, fps=None)
    assert_read(go1.csv(rows, fps=None, accept=("speed",)), rows)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[:, :-1], "it has 18 columns, and robot needs 19"),
        (lambda rows: np.column_stack([np.arange(len(rows)), rows]), "first column counts up"),
        (lambda rows: np.roll(rows, 3, axis=1), "quaternion has the length"),
        (lambda rows: rows[:2], "at least 3 frames"),
        (lambda rows: np.where(np.arange(len(rows))[:, None] == 7, np.nan, rows), "line 8, column 1 has no value"),
        (lambda rows: np.vstack([rows[:90], rows[:90] * [*[1] * 7, *[1, 2.5, 1] * 4]]), "jump"),
    ],
)
def test_faulty_tables_are_refused(go1, change, message):
    with pytest.raises(ConfigError, match=f"clip.csv.*{message}"):
        go1.csv(change(go1.rows))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: ("\ufeff" + text.replace("\n", "\r\n")).encode(),
        lambda text: text.replace(",", ";").replace(".", ",").encode("cp1252"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: ("Take 3,,\n\n" + text.replace("\n", ",,\n") + ",,,\n").encode(),
        lambda text: ('"' + text.replace(",", '","').replace("\n", '"\n"')[:-1]).encode(),
        lambda text: (",".join(map(str, range(19))) + "\n" + text).encode(),
    ],
)
def test_csv_as_spreadsheets_save_it_reads_like_a_clean_one(go1, save):
    Path("saved.csv").write_bytes(save(Path(write_csv("clip.csv", go1.rows)).read_text()))
    np.testing.assert_array_equal(go1.read("saved.csv", fps=50), go1.read("clip.csv", fps=50))


def test_npz_is_held_to_its_own_bodies_and_speeds(sample):
    assert_read(sample.npz({}), sample.rows)
    arrays, by_depth = (
        npz_arrays(sample.skeleton.model, sample.rows, sample.fps),
        sample.depths().argsort(kind="stable"),
    )
    bodies = {key: arrays[key][:, by_depth] for key in ("body_pos_w", "body_quat_w")}
    joints = {key: arrays[key][:, by_depth[1:] - 1] for key in ("joint_pos", "joint_vel")}
    for changed, message in [
        (bodies, "stored body order disagrees"),
        (bodies | joints, "stored bodies disagree.*motion.joints=breadth_first"),
        ({"body_quat_w": np.roll(arrays["body_quat_w"], -1, axis=2)}, "motion.quaternion=xyzw"),
        ({"fps": [2 * sample.fps]}, f"fits {sample.fps} frames/s"),
        ({"joint_pos": arrays["joint_pos"][:, 1:]}, "joint_pos has the shape"),
        ({"fps": np.array([print], dtype=object)}, "no NPZ file of numbers"),
    ]:
        with pytest.raises(ConfigError, match=message):
            sample.npz(changed)
    assert_read(sample.npz(bodies | joints, joints="breadth_first"), sample.rows)
    with pytest.raises(ConfigError, match="motion.fps"):
        sample.npz({}, fps=24)


def test_folder_gives_a_clip_for_each_file_and_names_a_bad_one(go1):
    Path("clips/more").mkdir(parents=True)
    write_csv("clips/a.csv", go1.rows)
    write_csv("clips/more/b.csv", as_xyzw(go1.rows[:100]))
    Path("clips/._a.csv").write_bytes(b"\0\5")
    motion = load_motion(MotionCfg("clips", fps=50), go1.skeleton)
    assert [(clip.name, clip.times[-1]) for clip in motion.clips] == [("a", 7.5), ("more/b", 1.98)]
    write_csv("clips/c.csv", go1.rows[:, 1:])
    with pytest.raises(ConfigError, match=r"c\.csv: it has 18 columns"):
        load_motion(MotionCfg("clips", fps=50), go1.skeleton)
