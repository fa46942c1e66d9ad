"""`epijax backtest` on its defaults against the FluSight hub's forecasts of influenza admissions in 2023-24."""

import sys
import tempfile

import pandas as pd

from benchmarks.harness import QUICK, print_table, public_data
from epijax.cli.app import app

# Mean weighted interval scores of the hub's baseline and ensemble, horizons 0 to 3 (US CDC).
HUB = {"US": (2044.7, 1465.2), "06": (182.635, 119.210), "48": (181.828, 132.137)}


def scores(location: str, population: float) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as out:
        arguments = ["backtest", public_data() / "flusight_vintages_2023-24.csv", "--column", "value", "--out", out]
        arguments += ["--truth", public_data() / "flusight_target_hospital_admissions.csv", "--population", population]
        arguments += ["--where", f"location={location}", "--start", "2023-10-14"]
        arguments += [
            "--end",
            "2023-10-21" if QUICK else "2024-05-04",
            *(flag for flag in sys.argv[1:] if flag != "--quick"),
        ]
        app(list(map(str, arguments)), standalone_mode=False)
        return pd.read_csv(f"{out}/scores.csv").query("model == 'epijax'")


if __name__ == "__main__":
    places = pd.read_csv(public_data() / "flusight_locations.csv", dtype={"location": str}, index_col="location")
    rows = {}
    for location, (baseline, ensemble) in HUB.items():
        ours = scores(location, places["population"][location]).mean(numeric_only=True)
        rows[places["location_name"][location]] = [
            ours["wis"] / baseline,
            ensemble / baseline,
            100 * ours["coverage_95"],
        ]
    table = pd.DataFrame(rows).assign(mean=lambda table: table.mean(axis=1)).T
    header = ["", "WIS, times the hub baseline's", "the hub ensemble's", "95% interval covers, %"]
    print_table("FluSight 2023-24", header, [list(row) for row in table.itertuples()])
