from tests.support import run_prosknn


def test_the_demo_shows_measured_agreement_within_each_risk(tmp_path):
    run = run_prosknn("demo", "--rows", 20_000, "--queries", 10_000, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    table = {line.split()[0]: line.split()[1:] for line in run.stdout.splitlines() if line.endswith("x")}
    agreement = {risk: float(cells[0].rstrip("%")) for risk, cells in table.items()}
    assert agreement["exact"] == 100
    assert 95 <= agreement["0.05"] < 100
    assert agreement["0.01"] >= 99
    assert not list(tmp_path.iterdir())
