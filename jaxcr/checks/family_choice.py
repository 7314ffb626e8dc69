"""Choose a family for each cause, by AIC."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxcr.runtime.progress import report

Choice = tuple[int, ...]  # for each cause, the number of its family


class Chosen(NamedTuple):
    best: Choice
    aic: dict[Choice, float]  # of every choice that was tried; infinite if it has no fit

    def rivals(self, cause: int, families: int) -> list[Choice]:
        """The best choice, with each family in turn for this cause."""
        return [(*self.best[:cause], family, *self.best[cause + 1 :]) for family in range(families)]


def choose(causes: int, families: int, aic_of: Callable[[Choice], float]) -> Chosen:
    """Start from the best common family, and change one cause's family at a time for as long as that lowers the AIC.

    If the likelihood is a product over the causes, this ends at the best of all the choices.
    """
    aic: dict[Choice, float] = {}

    def best_of(choices: list[Choice]) -> Choice:
        for done, choice in enumerate(choices):
            report("Choosing families", done, len(choices))
            if choice not in aic:
                aic[choice] = aic_of(choice)
        report("Choosing families", len(choices), len(choices))
        return min(choices, key=aic.__getitem__)

    chosen, before = Chosen(best_of([(family,) * causes for family in range(families)]), aic), None
    while chosen.best != before and aic[chosen.best] < math.inf:
        before = chosen.best
        for cause in range(causes):
            chosen = Chosen(best_of([chosen.best, *chosen.rivals(cause, families)]), aic)
    return chosen
