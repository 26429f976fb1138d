import pytest
from matpowercaseframes import CaseFrames

from linecal.formats import exports
from linecal.simulate import grids
from tests.support.cases import case_path
from tests.support.results import made_up_results
from tests.support.serving import serving


def test_downloads_are_the_exports_with_their_age_and_hold_undetermined_values_only_if_asked(served, network):
    results = made_up_results(network, vague=["L1", "S0/I0"])
    served.publish(results)
    for name, write in (
        ("parameters.csv", exports.parameters_csv),
        ("factors.csv", exports.factors_csv),
        ("changes.csv", exports.changes_csv),
    ):
        response = served.client.get(f"/api/v1/exports/{name}")
        everything = served.client.get(f"/api/v1/exports/{name}?include_undetermined=true")
        assert response.text == write(network, results)
        assert everything.text == write(network, results, undetermined=True) != response.text
        assert response.headers["Content-Disposition"] == f'attachment; filename="linecal-{name}"'
        assert (response.headers["Linecal-Age-Seconds"], response.headers["Linecal-Stale"]) == (
            "5.0",
            "false",
        )
    report = served.client.get("/api/v1/exports/report.html")
    assert "<svg" in report.text
    assert "sandbox" in report.headers["Content-Security-Policy"]


def test_the_users_model_is_served_patched_and_a_missing_one_is_named(tmp_path):
    model = tmp_path / "Süd grid.m"
    model.write_bytes(case_path("case118").read_bytes())
    network = grids.from_case(model, grids.Metering(kv=345)).network
    results = made_up_results(network)
    with serving(network, grid_model=model) as served:
        served.publish(results)
        response = served.client.get("/api/v1/exports/model")
        model.unlink()
        refusal = served.client.get("/api/v1/exports/model")
    assert response.headers["Content-Disposition"] == 'attachment; filename="S_d_grid-patched.m"'
    (tmp_path / "patched.m").write_bytes(response.content)
    before, after = (
        CaseFrames(str(path)).branch["BR_X"] for path in (case_path("case118"), tmp_path / "patched.m")
    )
    changed_ohm = sorted(after[after != before] * 345**2 / 100)
    assert changed_ohm == pytest.approx(sorted(line.x_ohm.value for line in results.lines), rel=1e-3)
    assert refusal.status_code == 409
    assert model.name in refusal.json()["detail"]
