"""Events, faults, the watchdog, the log and metrics."""
