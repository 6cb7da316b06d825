import numpy as np

from sparselsq.blocked.spill import Spill, Spilled


def test_results_come_back_whole_and_their_space_is_reused(tmp_path):
    rng = np.random.default_rng(0)
    with open(tmp_path / "spill", "w+b", buffering=0) as file:
        spill, kept = Spill(file), {}
        for step in range(60):
            value = rng.random((rng.integers(0, 300), 100)).T, np.arange(step)
            kept[step % 3] = Spilled(spill, value), value
            for handle, expected in kept.values():
                assert all(
                    np.array_equal(a, b) and a.flags.writeable for a, b in zip(handle.read(), expected, strict=True)
                )
    assert (tmp_path / "spill").stat().st_size < 2e6  # 7e6 were written


def test_a_mapped_result_outlives_its_handle_and_does_not_change_the_file(tmp_path):
    with open(tmp_path / "spill", "w+b", buffering=0) as file:
        spill = Spill(file)
        handle = Spilled(spill, np.ones(50_000))
        handle.read(copy=False)[:] = 2
        mapped = handle.read(copy=False)
        del handle
        Spilled(spill, np.zeros(50_000))
        assert (mapped == 1).all()
