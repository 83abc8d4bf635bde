"""Rates: transition-state theory from a profile, and the transmission coefficient from shots."""
