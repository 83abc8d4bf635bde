"""Programs that write the example systems and the samples of the stored formats."""
