"""The validation table for the mortality models states its disagreements, and only known ones."""

import pytest

from scripts.validation import mortality


@pytest.mark.slow
def test_without_the_peers_data_only_known_disagreements_remain(monkeypatch, tmp_path):
    monkeypatch.setattr(mortality, "PEER_DATA", tmp_path / "absent")
    rows = mortality.rows()
    assert list(rows) == ["source", "quantity", "printed", "peer", "ours", "within", "remark"]
    assert rows["source"].str.startswith(("Cod", "Lake trout")).all()
    assert rows["ours"].notna().all()
    assert (rows.loc[rows["peer"].notna(), "remark"] == "").all()
    assert "sign reversed" in rows.set_index("quantity")["remark"]["median change in F at M = 0.1"]
