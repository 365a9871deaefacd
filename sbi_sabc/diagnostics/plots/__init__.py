"""The figures. Each function returns a Matplotlib figure, and opens no window."""

from sbi_sabc.diagnostics.plots.annealing import history
from sbi_sabc.diagnostics.plots.models import probabilities
from sbi_sabc.diagnostics.plots.one_step import residuals
from sbi_sabc.diagnostics.plots.parameters import corner
from sbi_sabc.diagnostics.plots.picture import Picture
from sbi_sabc.diagnostics.plots.predictions import predictive

__all__ = ["Picture", "corner", "history", "predictive", "probabilities", "residuals"]
