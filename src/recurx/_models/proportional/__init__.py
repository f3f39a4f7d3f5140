"""The proportional rates model and its partially conditional forms."""

from recurx._models.proportional.fit import proportional_rates as proportional_rates
