"""A host and its guest: who is who, the way out, and whether a binding free energy covers the set-up."""
