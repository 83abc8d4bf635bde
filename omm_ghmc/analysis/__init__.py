"""From stored runs and logs to profiles, frames, tables, plots and the report."""
