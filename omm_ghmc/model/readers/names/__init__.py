"""The names of atoms and residues, and the selections that use them."""
