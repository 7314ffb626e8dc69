"""Whole designs drawn at random, and their samples. NumPy simulates them, so nothing of jaxcr's is taken on trust."""

from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, optimize, stats

import jaxcr as cr

FAMILIES = ("exponential", "weibull", "lognormal", "loglogistic", "piecewise")
LEVELS = ("common", "other", "rare")
BREAK = 0.7  # of the piecewise hazard. Units are watched until age 1 or so
# Expected failures for the target, and units. Both lie on either side of each threshold in the code.
FAILURES = (3, 4, 6, 10, 14, 18, 25, 35, 50, 100, 250, 500)
UNITS = (30, 60, 150, 300, 900, 1200, 1900, 2500, 12_000)


class Design(NamedTuple):
    number: int
    family: str
    causes: int
    covariate: str  # none, arms, levels or continuous
    censoring: str  # limit, random, staggered or inspections
    late: bool  # entry
    masking: str  # none, even or uneven
    counted: bool  # equal rows have a count
    target: str
    failures: float  # expected, of the first cause, in the level or the piece that the target is about
    units: int
    rare_share: float
    shape: float

    def __str__(self) -> str:
        words = [self.family, f"{self.causes} causes" if self.causes > 1 else "", self.censoring]
        words += [self.covariate * (self.covariate != "none"), "late entry" * self.late, "counts" * self.counted]
        words += [f"{self.masking} masking" * (self.masking != "none"), f"{self.units:,} units"]
        return f"{', '.join(filter(None, words))}: {self.target} from {self.failures:g}"


def draw_design(number: int) -> Design:
    random = np.random.default_rng([0, number])

    def one_of(*options: Any) -> Any:
        return options[random.integers(len(options))]

    family, causes = one_of(*FAMILIES, "weibull"), one_of(1, 1, 2, 2, 3)
    covariate = one_of("none", "arms", "arms", "levels", "continuous")
    censoring = one_of("limit", "limit", "random", "random", "staggered", "staggered", "inspections")
    targets = ["incidence", "B10", "piece" if family == "piecewise" else "parameter"]
    target = one_of(*targets, *["coefficient"] * 3 * (covariate != "none"))
    failures = one_of(*FAILURES, *FAILURES[:6])
    rare_share = one_of(0.03, 0.1, 0.4) if covariate in ("arms", "levels") and target != "piece" else 1.0
    # At most about half of the target's units fail from its cause, and fewer if that must be in the last piece.
    least = failures / rare_share * (8 if target == "piece" else 2 + causes / 2)
    sizes = [size for size in UNITS if size >= least][:3] or [int(least)]
    return Design(
        number=number,
        family=family,
        causes=causes,
        covariate=covariate,
        censoring=censoring,
        late=censoring != "inspections" and one_of(False, False, True),
        masking=one_of("none", "even", "uneven") if causes > 1 else "none",
        counted=one_of(False, True),
        target=target,
        failures=failures,
        units=one_of(*sizes),
        rare_share=rare_share,
        shape=one_of(0.8, 1.5, 3.0),
    )


class Sample(NamedTuple):
    data: cr.Data
    later: int  # failures from the first cause among the survivors, within `HORIZON`


HORIZON = 0.5


class World:
    """A design's units and true laws. Each cause's baseline has one free number, its log cumulative hazard at age 1."""

    def __init__(self, design: Design) -> None:
        self.design, random, n = design, np.random.default_rng([1, design.number]), design.units
        rare = np.arange(n) < round(design.rare_share * n) if design.rare_share < 1 else np.arange(n) % 4 == 0
        self.x = {
            "none": np.zeros(n),
            "arms": 1.0 * rare,
            "levels": np.where(rare, 1.0, -0.5 * (np.arange(n) % 3 == 0)),
            "continuous": np.round(random.lognormal(0, 0.6, n) - 1, 1),
        }[design.covariate]
        self.slope = random.uniform(-0.6, 0.6)
        self.effect = "hazard" if design.family == "piecewise" else random.choice(["time", "hazard"])
        self.entry = np.round(random.uniform(0, 0.5, n) * (random.random(n) < 0.7), 1) * design.late
        self.batch = random.integers(1, 7, n)
        counted = rare if design.rare_share < 1 else np.ones(n, bool)
        ends = self._ends(random)
        since = np.minimum(np.maximum(self.entry, BREAK * (design.target == "piece")), ends)
        others = random.uniform(-0.5, 1.0, design.causes - 1)

        def excess(level: float) -> float:
            self.levels = np.append(level, np.minimum(level + others, -0.7))
            ages = np.linspace(since, ends, 41)
            reached = np.exp(self.total(self.entry, self.x) - self.total((ages[1:] + ages[:-1]) / 2, self.x))
            return np.sum((reached * np.diff(self.cumulative(0, ages, self.x), axis=0))[:, counted]) - design.failures

        excess(optimize.brentq(excess, -15, 1.5) if excess(1.5) > 0 else 1.5)
        self.at = {} if design.covariate == "none" else {"x": "rare" if design.covariate == "levels" else 1.0}

    def _ends(self, random: np.random.Generator) -> np.ndarray:
        if self.design.censoring == "random":
            return self.entry + random.uniform(0.1, 1.6, len(self.entry))
        return self.entry + self.batch / 4 if self.design.censoring == "staggered" else np.ones(len(self.entry))

    def cumulative(self, cause: int, t: Any, x: Any) -> Any:
        move = self.slope * x * (-1) ** cause
        t, factor = (t * np.exp(-move), 1.0) if self.effect == "time" else (t, np.exp(move))
        level, shape = np.exp(self.levels[cause]), self.design.shape / (1 + cause / 2)
        with np.errstate(divide="ignore"):
            baseline = {
                "exponential": lambda: level * t,
                "weibull": lambda: level * t**shape,
                "lognormal": lambda: -stats.norm.logsf(shape * np.log(t) + stats.norm.isf(np.exp(-level))),
                "loglogistic": lambda: np.log1p(np.expm1(level) * t**shape),
                "piecewise": lambda: level * (np.minimum(t, BREAK) + 0.6 * np.maximum(t - BREAK, 0)),
            }[self.design.family]()
        return factor * baseline

    def total(self, t: Any, x: Any) -> Any:
        return sum(self.cumulative(cause, t, x) for cause in range(self.design.causes))

    def _lives(self, cause: int, random: np.random.Generator) -> np.ndarray:
        """By bisection, given that the unit has reached its entry."""
        level = self.cumulative(cause, self.entry, self.x) + random.exponential(size=len(self.x))
        soon = np.flatnonzero(self.cumulative(cause, 4.0, self.x) > level)
        low, high, lives = np.full(len(soon), -40.0), np.full(len(soon), np.log(4.0)), np.full(len(self.x), np.inf)
        for _ in range(45):
            middle = (low + high) / 2
            early = self.cumulative(cause, np.exp(middle), self.x[soon]) < level[soon]
            low, high = np.where(early, middle, low), np.where(early, high, middle)
        lives[soon] = np.exp(high)
        return lives

    def sample(self, index: int) -> Sample:
        design, random = self.design, np.random.default_rng([2, self.design.number, index])
        lives, ends = np.array([self._lives(cause, random) for cause in range(design.causes)]), self._ends(random)
        life, cause = lives.min(axis=0), lives.argmin(axis=0)
        failed = life <= ends
        chance = {"none": 0.0, "even": 0.25, "uneven": 0.5 * (self.x > 0 if self.at else life < 0.5)}[design.masking]
        labels = np.where(random.random(len(life)) < chance, "?", np.array(list("abc"))[cause])
        table = {"time": np.minimum(life, ends), "cause": np.where(failed, labels, "0")}
        if design.censoring == "inspections":
            closes = np.ceil(np.minimum(life, 1.0) * 10) / 10
            table |= {
                "time": np.where(failed, closes - 0.1, 1.0).round(1),
                "time_upper": np.where(failed, closes, np.inf),
            }
        if design.late:
            table["entry"] = self.entry
        if self.at:
            table["x"] = np.array(LEVELS)[(self.x < 0) + 2 * (self.x > 0)] if design.covariate == "levels" else self.x
        if design.counted:
            _, first, count = np.unique(np.rec.fromarrays(list(table.values())), True, return_counts=True)
            table = {name: column[first] for name, column in table.items()} | {"count": count}
        return Sample(cr.read(table), int(np.sum(~failed & (life <= ends + HORIZON) & (cause == 0))))

    @property
    def options(self) -> dict[str, Any]:
        """Of `cr.fit`."""
        family = cr.piecewise([BREAK]) if self.design.family == "piecewise" else self.design.family
        return {"model": family} | ({"formula": "x", "effect": str(self.effect)} if self.at else {})

    def target(self) -> tuple[Any, float]:
        """What is asked, and its true value."""
        design, x, at = self.design, 1.0 * bool(self.at), self.at or None
        if design.target == "coefficient":
            return "a:x[T.rare]" if design.covariate == "levels" else "a:x", self.slope
        if design.target == "B10":
            log = optimize.brentq(lambda log: self.cumulative(0, np.exp(log), x) + np.log(0.9), -40, 40)
            return cr.quantile(0.1, "a", at=at), float(np.exp(log))
        if design.target == "incidence":
            ages = np.linspace(0, 1, 20_001) ** 3 * 0.8
            return cr.incidence("a", 0.8, at=at), integrate.trapezoid(
                np.exp(-self.total(ages, x)), self.cumulative(0, ages, x)
            )
        if design.family in ("piecewise", "exponential"):
            return cr.hazard(0.9, "a", at=at), (self.cumulative(0, 0.91, x) - self.cumulative(0, 0.89, x)) / 0.02
        return ("a.sigma", 1 / design.shape) if design.family == "lognormal" else ("a.shape", design.shape)
