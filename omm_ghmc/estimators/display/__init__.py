"""Tables and plots of a profile."""
