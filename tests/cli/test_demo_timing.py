from types import SimpleNamespace

from prosknn.classifier.model import Model
from prosknn.cli import demo


def test_what_only_the_first_search_pays_is_no_speed_up(monkeypatch, capsys):
    """Ten queries are searched exactly at every risk, so all three runs do the same work."""
    costs, label = [], Model.label

    def label_slowly_at_first(*arguments):
        costs.append(1 if costs else 30)
        return label(*arguments)

    monkeypatch.setattr(Model, "label", label_slowly_at_first)
    monkeypatch.setattr(demo, "time", SimpleNamespace(perf_counter=lambda: sum(costs)))
    demo.demo(rows=1000, queries=10, device="cpu")
    assert [line.split()[-1] for line in capsys.readouterr().out.splitlines() if line.endswith("x")] == ["1.0x"] * 3
