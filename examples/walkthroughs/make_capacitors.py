"""Simulate capacitors.csv: 120 capacitors in four ovens for 3,000 hours, with two modes of failure."""

from pathlib import Path

import numpy as np
import pandas as pd

BOLTZMANN = 8.617333262e-5  # eV per kelvin
# Each mode's Weibull shape, its scale in hours at 125 °C, and its activation energy in eV.
MODES = {"dry-out": (3.0, 2600.0, 0.8), "short": (0.8, 14_000.0, 0.5)}

random = np.random.default_rng(0)
celsius = np.repeat([105, 125, 140, 155], 30)
cooler = 1 / (BOLTZMANN * (celsius + 273.15)) - 1 / (BOLTZMANN * (125 + 273.15))
lives = [scale * np.exp(energy * cooler) * random.weibull(shape, 120) for shape, scale, energy in MODES.values()]
times = np.array([np.full(120, 3000.0), *lives])
table = {
    "hours": np.ceil(times.min(axis=0)).astype(int),
    "mode": np.array(["censored", *MODES])[times.argmin(axis=0)],
    "celsius": celsius,
}
pd.DataFrame(table).to_csv(Path(__file__).with_name("capacitors.csv"), index=False)
