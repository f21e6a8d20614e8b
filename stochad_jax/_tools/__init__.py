"""Tools built on the operators: risk reports, checks, diagnostics and `expectation`."""
