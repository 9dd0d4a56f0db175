"""What makes a run a fit: the cost of residuals, the errors of the data and the error bars."""

from dfo_engine._moved import keep_former_modules

keep_former_modules(__name__)
