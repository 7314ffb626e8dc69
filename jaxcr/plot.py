"""Plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns the axes."""

from jaxcr.report.curves import hazard, incidence, survival
from jaxcr.report.life_stress import life_stress
from jaxcr.report.paper import probability
from jaxcr.report.residuals import residuals
from jaxcr.report.shapes import density, total_time_on_test
from jaxcr.report.uncertainty import bootstrap, coverage, forecast, profile, sensitivity

__all__ = [
    "bootstrap",
    "coverage",
    "density",
    "forecast",
    "hazard",
    "incidence",
    "life_stress",
    "probability",
    "profile",
    "residuals",
    "sensitivity",
    "survival",
    "total_time_on_test",
]
