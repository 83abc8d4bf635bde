"""What we know of a System: its bonds, molecules, torsions, ensemble and topology."""
