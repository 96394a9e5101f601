import json
from pathlib import Path

import numpy as np
import pytest

import decpomdp_envs as dp
from tests.teams import random_factored, tiger_pairs

SAMPLE = Path(__file__).parent / "samples" / "aloha-v1.npz"


@pytest.mark.parametrize(
    "model", [random_factored(3, discount=0.9), tiger_pairs(40, 0.1), dp.load("wireless-access")]
)
def test_a_saved_model_is_the_same(model, tmp_path):
    dp.save(model, tmp_path / "model.npz")

    assert dp.load(tmp_path / "model.npz") == model


def test_version_1_still_opens():
    assert dp.load(SAMPLE) == dp.load("aloha")
    assert (
        dp.load(SAMPLE).digest == "95e0910dd0fc71f7412eba26fd0698e2c93ef35653c571298ba7829ada0677c6"
    )


def test_text_holds_the_flattened_model(tmp_path):
    dp.save(tiger_pairs(1), tmp_path / "tiger.dpomdp")

    assert dp.load(tmp_path / "tiger.dpomdp").expected_reward == pytest.approx(
        dp.load("dectiger").expected_reward
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda header, _: header.update(version=3), "upgrade"),
        (lambda header, _: header.update(num_agents=2), "damaged"),
        (lambda header, _: header.update(num_terms=10**12), "damaged"),
        (lambda header, _: header["shapes"].append([10**9, 10**9]), "damaged"),
        (lambda header, _: header["nodes"][9].update(parents=[99]), "damaged"),
        (lambda header, _: header["nodes"][9].update(parents=[9]), "cycle"),
        (lambda header, _: header["nodes"][9].update(table=0), "does not fit"),
        (lambda header, _: header["nodes"][0].update(values=["a"]), "damaged"),
        (lambda _, tables: tables.fill(0.25), "sums to"),
    ],
)
def test_a_damaged_file_is_refused(damage, message, tmp_path):
    with np.load(SAMPLE) as stored:
        header = json.loads(stored["header"].tobytes())
        tables = stored["tables"]
    damage(header, tables)
    np.savez(
        tmp_path / "bad.npz",
        header=np.frombuffer(json.dumps(header).encode(), np.uint8),
        tables=tables,
    )

    with pytest.raises(dp.InputError, match=f"bad.npz.*{message}"):
        dp.load(tmp_path / "bad.npz")
