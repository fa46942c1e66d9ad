"""`epijax fit` on real files as they were published: every country in the JHU CSSE file, and Ebola in Kikwit.

`python -m benchmarks.surveillance_real DIR [NAME ...]` keeps each report in a folder under DIR.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.harness import print_table, public_data
from epijax.inference.diagnostics.convergence import LARGEST_RHAT, SMALLEST_ESS

MILLIONS = {
    "Brazil": 213,
    "Canada": 38,
    "France": 67,
    "Germany": 83,
    "Italy": 60,
    "Japan": 126,
    "Korea, South": 52,
    "New Zealand": 5.1,
    "Spain": 47,
    "Sweden": 10.4,
    "Switzerland": 8.6,
    "US": 331,
    "United Kingdom": 67,
}


def arguments(name: str) -> list[str]:
    if name == "Kikwit":
        return [str(public_data() / "ebola_kikwit_1995.csv"), "--column", "onset", "--population", "200000"]
    selection = ["--where", f"Country/Region={name}", "--sum", "--cumulative"]
    return [str(public_data() / "jhu_confirmed_global.csv"), *selection, "--population", f"{MILLIONS[name]}e6"]


def row(name: str, folder: Path) -> list[object]:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "epijax", "fit", *arguments(name), "--out", str(folder)], check=True)
    seconds = time.perf_counter() - began
    summary = json.loads((folder / "summary.json").read_text())
    found, rt = summary["diagnostics"], summary["rt"]
    converged = found["max_rhat"] <= LARGEST_RHAT and found["min_ess"] >= SMALLEST_ESS and not found["divergences"]
    present = "{median:.2f} ({lower:.2f} to {upper:.2f})".format(**rt)
    kinds = ", ".join(dict.fromkeys(check["kind"] for check in summary["checks"]))
    last = "not known" if rt["date"] in summary["uninformed"] else present
    return [name, "yes" if converged else "no", f"{found['max_rhat']:.3f}", found["min_ess"], seconds, last, kinds]


if __name__ == "__main__":
    out, *chosen = sys.argv[1:] or ["out"]
    rows = [row(name, Path(out, name)) for name in chosen or [*MILLIONS, "Kikwit"]]
    print_table("Real files", ["series", "converged", "R-hat", "ESS", "seconds", "last Rt", "checks"], rows)
