"""Reports built on the operators: `greeks`, `check` and `diagnose`."""
