"""The kinetics of a run: shots of real dynamics from a window's frames, and the rates that a report gives.

1. `api` checks the call. `rebuilding` gives it the run's coordinate, restraints and System, and `starts` the frames.
2. `scheduling` hands pairs of shots to the workers, which run `shots` on the `dynamics` of plain OpenMM.
3. `storage` keeps them in the run directory, and `summary` reads them for the command line and the report.
"""
