"""The numbers by which a topology chooses the form of an interaction. GROMACS calls them functions."""

# In [ bonds ]
HARMONIC_BOND = 1
GROMOS_BOND = 2
MORSE_BOND = 3
CONNECTION = 5  # a bond that has no energy
HARMONIC_POTENTIAL = 6  # a spring that is no chemical bond

# In [ constraints ]
BOND_CONSTRAINT = 1  # counts as a bond for the exclusions
DISTANCE_CONSTRAINT = 2  # excludes nothing

# In [ pairs ]
PAIR_WITH_CHARGES = 2

# In [ angles ]
GROMOS_ANGLE = 2
UREY_BRADLEY = 5

# In [ dihedrals ]
PROPER = 1
HARMONIC_IMPROPER = 2
RYCKAERT_BELLEMANS = 3
PERIODIC_IMPROPER = 4
FOURIER = 5
MULTIPLE_PROPER = 9  # a proper dihedral whose type may have several terms
