"""Long checks against answers that the package did not produce."""
