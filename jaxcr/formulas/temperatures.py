"""The Arrhenius transform, and warnings of temperatures that seem to be in the wrong unit."""

from typing import Any

import numpy as np

from jaxcr.formulas.syntax import Temperature
from jaxcr.runtime.eager import warn

_BOLTZMANN = 8.617333262e-5  # eV per kelvin
_FREEZING = 273.15  # kelvins
_COLDEST_KELVIN = 200.0  # tests are seldom colder than this
_HOTTEST_CELSIUS = 300.0  # tests are seldom hotter than this
_NEAR, _FAR = 25.0, 100.0  # degrees beyond the data's range


def arrhenius(celsius: Any, *, kelvin: bool | None = None) -> Any:
    """1 / kT, in reciprocal electronvolts. With `kelvin`, the argument is in kelvins."""
    absolute = celsius if kelvin else celsius + _FREEZING
    if np.any(absolute <= 0):
        raise ValueError(f"{np.min(celsius):g} {'kelvins' if kelvin else 'degrees Celsius'} is not above absolute zero")
    return 1 / (_BOLTZMANN * absolute)


def check_data(temperature: Temperature, fitted: tuple[float, float]) -> None:
    """Warn if the data look like kelvins and the formula does not say. `fitted` is their lowest and highest value."""
    if temperature.kelvin is None and _like_kelvins(*fitted):
        warn(
            f"arrhenius takes degrees Celsius, but {temperature.code} runs from {fitted[0]:g} to {fitted[1]:g}, which "
            f"looks like kelvins. {_how_to_state(temperature)}"
        )


def check_new(temperature: Temperature, new: tuple[float, float], fitted: tuple[float, float]) -> None:
    """Warn if the temperatures for a prediction seem to be in another unit than those of the data."""
    (lowest, highest), code = new, temperature.code
    beyond = highest - fitted[1]
    data = f"The fit's data run from {fitted[0]:g} to {fitted[1]:g}."
    if temperature.kelvin:
        if lowest < min(_COLDEST_KELVIN, fitted[0] - _FAR):
            warn(f"{code} = {lowest:g} looks like degrees Celsius, but this fit takes kelvins: add 273.15. {data}")
    elif temperature.kelvin is None and _like_kelvins(*fitted):
        warn(f"{code} was taken as degrees Celsius, but looks like kelvins. {data} {_how_to_state(temperature)}")
    elif (highest >= _FREEZING and beyond > _NEAR) or (highest >= _COLDEST_KELVIN and beyond > _FAR):
        warn(f"{code} = {highest:g} looks like kelvins, but this fit takes degrees Celsius: subtract 273.15. {data}")


def _like_kelvins(lowest: float, highest: float) -> bool:
    return lowest >= int(_FREEZING) or (lowest >= _COLDEST_KELVIN and highest > _HOTTEST_CELSIUS)


def _how_to_state(temperature: Temperature) -> str:
    return f"Write arrhenius({temperature.code}, kelvin=True) if so, or kelvin=False if it is in degrees Celsius."
