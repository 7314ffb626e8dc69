"""Write pumps.xlsx: the service records of a simulated fleet, laid out as a spreadsheet's keeper would."""

from pathlib import Path

import numpy as np
import pandas as pd

PUMPS, TODAY = 400, pd.Timestamp("2025-12-31")
random = np.random.default_rng(0)
installed = TODAY - pd.to_timedelta(np.sort(random.integers(30, 1100, PUMPS))[::-1], "D")
lives = np.ceil([1500 * random.weibull(3.0, PUMPS), 12_000 * random.weibull(0.9, PUMPS)])  # days
returned = installed + pd.to_timedelta(lives.min(axis=0), "D")
mode = np.where(random.random(PUMPS) < 0.1, "Unknown", np.array(["Bearing", "Seal"])[lives.argmin(axis=0)])
records = {
    "Serial": [f"P-{1001 + number}" for number in range(PUMPS)],
    "Installed": installed.date,
    "Returned": np.where(returned <= TODAY, returned.date, None),
    "Failure mode": np.where(returned <= TODAY, mode, "In service"),
}
with pd.ExcelWriter(Path(__file__).with_name("pumps.xlsx")) as book:
    pd.DataFrame(records).to_excel(book, index=False, startrow=2)
    book.sheets["Sheet1"]["A1"] = "Pump returns (simulated)"
