"""Optima against an independent NLP, each confirmed by runpp."""

import pytest
from references import REFERENCES, TIGHT, reference_case

from pandapower_scopf import NotSecure, runscopf
from verification.oracle import confirm
from verification.study_cases import study

each_grid = pytest.mark.parametrize("grid", REFERENCES)


@pytest.fixture(scope="module")
def confirm_once():
    """Several runs end on the very same solution, and runpp takes longer than they do."""
    confirmed = set()

    def check(net, result):
        tables = (net.res_bus[["vm_pu", "va_degree"]], result.contingencies.status, result.corrective_actions)
        solution = tuple(table.to_csv(float_format="%.8f") for table in tables)
        if solution not in confirmed:
            confirm(result, **TIGHT)
            confirmed.add(solution)

    return check


@each_grid
def test_plain_opf(grid):
    net, _ = reference_case(grid)
    result = runscopf(net, [], **TIGHT)
    assert result.objective == pytest.approx(REFERENCES[grid].opf, rel=1e-4)
    assert net.res_cost == result.objective
    assert net.OPF_converged
    confirm(result, **TIGHT)


@pytest.mark.slow(but="pjm|6ww|non_dominated-case3")
@each_grid
@pytest.mark.parametrize("selection", ["non_dominated", "critical", "all"])
def test_preventive_with_exact_states(grid, selection, confirm_once):
    net, outages = reference_case(grid)
    result = runscopf(net, outages, selection=selection, compression="none", n_jobs=1, **TIGHT)
    assert result.objective == pytest.approx(REFERENCES[grid].preventive, rel=1e-4)
    assert set(result.contingencies.status) == {"secure"}
    if REFERENCES[grid].preventive > REFERENCES[grid].opf:
        assert result.contingencies.in_nlp.all() == (selection == "all")
    assert result.corrective_actions.empty
    confirm_once(net, result)


@pytest.mark.slow(but="pjm|6ww|non_dominated-case3")
@each_grid
@pytest.mark.parametrize("selection", ["non_dominated", "critical", "all"])
def test_corrective_with_exact_states(grid, selection, confirm_once):
    net, outages = reference_case(grid)
    result = runscopf(net, outages, "corrective", selection=selection, compression="none", n_jobs=1, **TIGHT)
    assert result.objective == pytest.approx(REFERENCES[grid].corrective, rel=1e-4)
    assert result.secure
    confirm_once(net, result)


@pytest.mark.slow(but="pjm|6ww|preventive-case39")
@each_grid
@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_compressed_states_at_the_default_tolerances(grid, mode):
    result = runscopf(*reference_case(grid), mode, compression="rei", enforce_q_lims=False, n_jobs=1)
    assert result.objective == pytest.approx(getattr(REFERENCES[grid], mode), rel=5e-3)
    assert result.secure
    confirm(result, enforce_q_lims=False)


@pytest.mark.slow(but="pjm|6ww|rei-preventive-pglib_opf_case60")
@each_grid
@pytest.mark.parametrize("mode", ["preventive", "corrective"])
@pytest.mark.parametrize("compression", ["auto", "rei"])
def test_compressed_states_at_tight_tolerances(grid, mode, compression):
    result = runscopf(*reference_case(grid), mode, compression=compression, n_jobs=1, **TIGHT)
    assert result.secure and result.objective == pytest.approx(getattr(REFERENCES[grid], mode), rel=1e-4)


@pytest.mark.slow(but="case39")
@pytest.mark.parametrize("grid", ["pglib_opf_case5_pjm", "pglib_opf_case30_as", "case39"])
def test_default_options_enforce_reactive_limits(grid):
    result = runscopf(*reference_case(grid), n_jobs=1)
    assert result.secure
    assert result.objective > REFERENCES[grid].opf
    confirm(result)


def test_an_outage_that_no_dispatch_secures_is_named():
    net, outages = study("pglib_opf_case30_as", 110)
    with pytest.raises(NotSecure, match="line 35") as caught:
        runscopf(net, outages, n_jobs=1)
    result = caught.value.result
    assert result.contingencies.query("status != 'secure'").index.tolist() == ["line 35"]
    assert not result.secure
    assert not net.OPF_converged
    assert net.res_scopf_violations.equals(result.violations)
    assert net.res_gen.p_mw.tolist() == pytest.approx(confirm(result).res_gen.p_mw.tolist(), abs=1e-5)
