"""Events, faults, the log and metrics."""
