"""The classical problems of benchmarks/classics.toml reach IPOPT's objectives."""

import pytest
from helpers import families, optimum

# By benchmarks/contenders/transcription.py. It does not solve dasgupta_heal.
IPOPT = {
    "cake_eating": -48.51659,
    "ramsey": -25.46004,
    "uzawa_lucas": 14.3078,
    "adjustment_costs": 12.12596,
    "hotelling": 5.74622,
    "clark": 1.797429,
    "total_allowable_catch": 1.626737,
    "groundwater": 628.6603,
    "forest_thinning": 94.5789,
    "predator_and_prey": -1.24713,
    "keeler_spence_zeckhauser": 47.6038,
    "shallow_lake": -78.93021,
    "carbon_budget": -87.29106,
    "fine_above_a_standard": 6.521798,
    "falling_cap": 54.03301,
    "vaccination": -4.130894,
    "hospital_beds": -15.81081,
    "endemic_treatment": -3.703923,
    "nerlove_arrow": 10.64934,
    "sethi_advertising": 16.12105,
    "production_smoothing": -14.79214,
    "bryson_denham": -3.531262,
    "sparse_heating": -0.07687022,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", IPOPT)
def test_a_classical_problem(name):
    result = optimum(families().classics()[name])
    size = sum(map(abs, result.summary["terms"].values()))
    above = 1e-3 if name == "clark" else 1e-4  # there, IPOPT ends at a lesser maximum
    assert -1e-4 < (result.objective - IPOPT[name]) / size < above
    assert result.summary["sweeps"] < 4000 and not result.summary["warnings"]
