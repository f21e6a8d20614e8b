"""The reports: `greeks`, `check`, `explain` and `diagnose`."""
