import errno
import hashlib
import os
import pickle
from pathlib import Path

import numpy as np
import pytest

import streamot
from streamot import CheckpointError, SemiDiscreteOT, StreamotWarning
from streamot.storage import state
from streamot.storage.checkpoint import Checkpoint
from streamot.storage.store import Store, checkpoint_files

ROWS = np.random.default_rng(0).normal(size=(5000, 2))


def solver(**options):
    return SemiDiscreteOT(ROWS[:7], **options)


def run(folder, rows=ROWS, model=None, **options):
    model = model or solver()
    streamot.run(rows, model, checkpoint=folder, checkpoint_rows=1000, **options)
    return model


def test_state_survives_any_text_and_key():
    value = {"$array": [1, (2.5, None)], 3: {"$class": "os.system"}, "nan": float("inf")}
    assert state.decode(state.encode(value)) == value


def test_any_damage_is_noticed(tmp_path, random):
    streamot.save(run(None), path := tmp_path / "model")
    whole = path.read_bytes()
    for place in random.integers(len(whole), size=60):
        for broken in (whole[:place], whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :]):
            path.write_bytes(broken)
            with pytest.raises(CheckpointError, match="damaged"):
                streamot.load(path)


def test_a_newer_format_is_refused(tmp_path):
    streamot.save(solver(), path := tmp_path / "model")
    content = bytearray(path.read_bytes()[:-32])
    content[8] += 1
    path.write_bytes(content + hashlib.sha256(content).digest())
    with pytest.raises(CheckpointError, match="upgrade"):
        streamot.load(path)


def test_a_checkpoint_cannot_name_a_function_to_call(tmp_path):
    forged = Checkpoint("save", {"model": None, "path": str(tmp_path / "written")}, None, 0.0)
    with pytest.raises(CheckpointError, match="no model"):
        streamot.from_bytes(state.encode(forged))


def test_a_cost_function_must_be_given_again(tmp_path):
    def cost(x, y):
        return np.abs(x[:, None] - y).max(axis=2)

    streamot.save(model := run(None, model=solver(cost=cost)), path := tmp_path / "model")
    assert streamot.load(path, cost=cost).estimate() == model.estimate()
    with pytest.raises(CheckpointError, match="pass it again"):
        streamot.load(path)
    with pytest.raises(CheckpointError, match="not the one"):
        streamot.load(path, cost=lambda x, y: 2 * cost(x, y))


def test_the_last_few_are_kept_or_all_as_a_history(tmp_path):
    run(tmp_path / "few")
    assert [model.estimate().n for model in streamot.history(tmp_path / "few")] == [3000, 4000, 5000]
    run(tmp_path / "all", keep_checkpoints=0)
    potentials = [model.potential for model in streamot.history(tmp_path / "all")]
    assert len(potentials) == 6
    np.testing.assert_array_equal(potentials[2], run(None, ROWS[:2000]).potential)


def test_a_damaged_checkpoint_falls_back(tmp_path):
    run(tmp_path, ROWS[:3000])
    checkpoint_files(tmp_path)[-1].write_bytes(b"")
    with pytest.warns(StreamotWarning, match="falling back"):
        assert run(tmp_path).estimate() == run(None).estimate()
    for path in checkpoint_files(tmp_path):
        path.write_bytes(b"x")
    with pytest.raises(CheckpointError, match="every checkpoint is damaged"):
        run(tmp_path)


def test_another_run_is_refused(tmp_path):
    run(tmp_path, ROWS[:3000])
    with pytest.raises(CheckpointError, match="another epsilon"):
        run(tmp_path, model=solver(epsilon=1))
    with pytest.raises(CheckpointError, match="another support"):
        run(tmp_path, model=SemiDiscreteOT(ROWS[:8]))
    with pytest.raises(CheckpointError, match="has another row 0"):
        run(tmp_path, ROWS[1:])
    with pytest.raises(CheckpointError, match="ends after 2,000"):
        run(tmp_path, ROWS[:2000])
    with Store(tmp_path, 3), pytest.raises(CheckpointError, match="in use"):
        run(tmp_path)
    assert run(tmp_path).estimate() == run(None).estimate()


@pytest.mark.parametrize("repeats", [True, False])
def test_a_generator_may_start_over_or_carry_on(tmp_path, repeats):
    run(tmp_path, iter(ROWS[:2500]))
    assert run(tmp_path, iter(ROWS if repeats else ROWS[2500:])).estimate() == run(None).estimate()


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    run(tmp_path, ROWS[:3000])
    before = {path: path.read_bytes() for path in Path(tmp_path).glob("*checkpoint*")}
    with monkeypatch.context() as patch, pytest.raises(CheckpointError, match="No space left"):
        patch.setattr(os, "fsync", full)
        run(tmp_path)
    assert {path: path.read_bytes() for path in Path(tmp_path).glob("*checkpoint*")} == before
    assert run(tmp_path).estimate() == run(None).estimate()


def test_a_subclass_loads_as_its_streamot_class_with_its_real_settings():
    class Tracker(SemiDiscreteOT):
        def __init__(self, support, label="mine"):
            super().__init__(support, epsilon=5, half_life=500)

    loaded = streamot.from_bytes(streamot.to_bytes(Tracker(ROWS[:7])))
    assert (type(loaded), loaded.epsilon_, loaded.half_life) == (SemiDiscreteOT, 5, 500)


def test_a_live_stream_that_only_begins_alike_is_not_taken_for_a_replay(tmp_path):
    first, second = np.zeros((1000, 2)), np.vstack([np.zeros((5, 2)), ROWS[:900], np.zeros((300, 2))])
    for rows, total in [(first, 1000), (first, 1000), (second, 2205)]:
        assert run(tmp_path, iter(np.array_split(rows, 250))).estimate().n == total


def test_a_pickled_result_opens_though_its_class_has_moved():
    pickled = (
        b"ccopy_reg\n_reconstructor\n(cstreamot.drift.performance.estimator\nPerformance\nc__builtin__\nobject\nNtR"
        b"(dVrows\nI7\nsb."
    )
    assert type(found := pickle.loads(pickled)) is streamot.Performance and found.rows == 7
