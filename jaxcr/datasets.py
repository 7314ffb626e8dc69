"""The data printed in the five papers. The same files are in `examples/data/`."""

from pathlib import Path

from jaxcr.core.data.record import Data
from jaxcr.core.errors import DataError
from jaxcr.io.read import read
from jaxcr.schemes import Hybrid, Progressive, Scheme

__all__ = ["appliance", "glioblastoma", "hoel_99", "hoel_hybrid", "hoel_progressive_hybrid", "hoel_type2"]


def _file(name: str, scheme: Scheme | None = None) -> Data:
    return read(Path(__file__).with_name("data") / f"{name}.csv", scheme=scheme)


def appliance(*, censored: bool = False) -> Data:
    """Cycles to failure of 36 appliances, from Lawless (1982), as printed in Kundu and Basu (2000).

    The paper treats three starred units as failures of unknown cause. With `censored` they are
    right-censored, which is what its own count of 33 failures implies.

    >>> import jaxcr as cr
    >>> cr.datasets.appliance().weight.sum().item()
    36.0
    """
    return _file("appliance_censored" if censored else "appliance")


def hoel_99() -> Data:
    """Days to death of 99 irradiated mice by three causes, from Hoel (1972).

    >>> import jaxcr as cr
    >>> cr.datasets.hoel_99().weight.sum().item()
    99.0
    """
    return _file("hoel_99")


def hoel_hybrid() -> Data:
    """Kundu and Gupta's hybrid sample of Hoel's (1972) mice: 1 is thymic lymphoma, 2 is sarcoma.

    >>> import jaxcr as cr
    >>> cr.datasets.hoel_hybrid().scheme.n
    60
    """
    return _file("hoel_hybrid", Hybrid(60, 50, 600))


def hoel_type2() -> Data:
    """Rettiganti's (2005) Type-II sample, C4, of Hoel's (1972) mice: 1 is sarcoma, 2 is any other cause.

    >>> import jaxcr as cr
    >>> cr.datasets.hoel_type2().causes
    ('1', '2')
    """
    return _file("hoel_type2_c4")


def hoel_progressive_hybrid(limit: int = 700) -> Data:
    """The Burr XII paper's samples of Hoel's (1972) mice, stopped at day 600 or 700: 1 is sarcoma.

    limit: the day on which the test stops, 600 or 700.

    >>> import jaxcr as cr
    >>> cr.datasets.hoel_progressive_hybrid(600).scheme.limit
    600.0
    """
    if limit not in (600, 700):
        raise DataError(f"the paper's limits are 600 and 700, not {limit!r}")
    return _file(f"hoel_progressive_hybrid_T{limit:.0f}", Progressive([2] * 24 + [4], limit))


def glioblastoma(*, relabelled: bool = False) -> Data:
    """172 patients from Dinse (1982), as summarised in Kundu (2004).

    Only counts and sums were printed, so each group stands at its mean time: that is right for
    exponential models and for no other. `relabelled` gives twelve censored patients an eventual cause.

    >>> import jaxcr as cr
    >>> cr.datasets.glioblastoma().weight.sum().item()
    172.0
    """
    return _file("glioblastoma_relabelled" if relabelled else "glioblastoma")
