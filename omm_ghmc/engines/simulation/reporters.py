"""What a GHMCSimulation must know of the reporters that it is given."""

from openmm import app


def steps_to_next_report(simulation: app.Simulation, limit: int) -> int:
    """Return the number of steps until any reporter is due, or `limit` if that is fewer."""
    steps = limit
    for reporter in simulation.reporters:
        description = reporter.describeNextReport(simulation)
        wait = description[0] if isinstance(description, tuple) else description["steps"]  # the old form, or the new
        if wait > 0:
            steps = min(steps, wait)
    return steps


def correct_mdtraj_temperatures(simulation: app.Simulation) -> None:
    """Give mdtraj's new reporters the simulation's degrees of freedom.

    On their first report they would count them from the System alone, which knows nothing of held coordinates.
    """
    for reporter in simulation.reporters:
        is_new = getattr(reporter, "_is_intialized", None) is False  # in mdtraj's spelling
        if is_new and hasattr(reporter, "_initialize"):
            reporter._initialize(simulation)
            reporter._is_intialized = True
            reporter._dof = simulation.degrees_of_freedom
