import numpy as np
import pandas as pd
import pytest


def test_simulation_is_seeded_and_shows_the_lag_2_advantage(cli, tmp_path):
    arguments = ["simulate", "--repetitions=8", "--snrs=1.5,32"]
    assert "L2E estimates better at SNR 1 to 2: holds" in cli(*arguments).out
    cli(*arguments, "--reports-dir=again")
    for name in ("estimation", "prediction", "ratio"):
        for file in (f"simulation/{name}.csv", f"simulation/{name}.png"):
            assert (tmp_path / "reports" / file).read_bytes() == (tmp_path / "again" / file).read_bytes()
    medians = pd.read_csv("reports/simulation/estimation.csv", index_col=[0, 1])["median"]
    assert medians[32, "LSE"] == pytest.approx(medians[np.inf, "LSE"], abs=0.3)


@pytest.mark.filterwarnings("error::dmfm.DataWarning")
def test_explosive_forecasts_at_a_low_snr_are_results_and_not_warnings(cli):
    assert "[explosion]" not in cli("simulate", "--repetitions=8", "--snrs=0.6").err
