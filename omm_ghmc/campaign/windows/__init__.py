"""The windows of a campaign: where they lie, what a worker does for each, and what they decide together."""
