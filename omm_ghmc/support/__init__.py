"""What every layer needs, and no physics."""
