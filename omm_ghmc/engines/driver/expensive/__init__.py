"""What the driver does about an expensive potential: its settings, its surrogate and its control variates."""
