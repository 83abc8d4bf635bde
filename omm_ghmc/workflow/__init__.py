"""Campaigns: job files, run directories, executors and reports."""
