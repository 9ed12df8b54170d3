import runpy
from pathlib import Path

import torch


def test_the_example_finds_the_generators_eight_memories_and_switches_one(targets, monkeypatch, tmp_path):
    monkeypatch.setenv("CORNN_CACHE_DIR", str(tmp_path))
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "analysis.py"))
    nearest = torch.cdist(example["memories"].states, targets.remembered_states(example["data"]), p=torch.inf).min(
        1
    )
    assert sorted(nearest.indices.tolist()) == list(range(8))
    assert nearest.values.max() < 0.05
    assert (example["end"] - example["goal"]).abs().max() < 0.05
    assert Path("flip-flop.html").is_file()
