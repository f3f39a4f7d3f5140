"""Effects that change with time: the option ``time_varying``, and Aalen's model."""
