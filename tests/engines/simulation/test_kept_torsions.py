"""A checkpoint keeps the torsions that jumps="auto" chose for it."""

from models import five_beads, positions_of, simulate

from omm_ghmc.model.torsions import Torsions


def test_a_checkpoint_continues_with_its_own_torsions(tmp_path, monkeypatch):
    with monkeypatch.context() as older:
        older.setattr(Torsions, "near", lambda self: [(1, 2, 3, 4)])
        first = simulate(five_beads(), jumps="auto")
    first.step(100)
    first.saveCheckpoint(tmp_path / "chain.chk")
    second = simulate(five_beads(), jumps="auto")
    second.loadCheckpoint(tmp_path / "chain.chk")
    first.step(200)
    second.step(200)
    assert second.statistics == first.statistics and first.statistics.jumps > 0
    assert positions_of(second).tolist() == positions_of(first).tolist()
