"""Exact moves other than the paper's, which run between its proposals."""
