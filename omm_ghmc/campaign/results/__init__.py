"""From a run directory or logs to a profile, frames and a report."""
