"""The picture of a job's funnel over its starting structure."""

import numpy as np

from omm_ghmc.campaign.resolution import ResolvedCampaign
from omm_ghmc.campaign.windows.poses import funnel_about
from omm_ghmc.estimators.display import figures, funnels
from omm_ghmc.geometry.coordinates.axial import AxisFinder
from omm_ghmc.model.complexes.guests import centre_of, gathered, guest_and_host, heavy_atoms


def funnel_picture(campaign: ResolvedCampaign) -> bytes | None:
    """Return a PNG file with two side views of the funnel about the first coordinate, or None if that has none."""
    funnel = funnel_about(campaign.coordinates[:1], campaign.conditions.restraints)
    if funnel is None:
        return None
    model = campaign.model
    guest, host = guest_and_host(model, funnel.displacement)
    positions = gathered(model, campaign.inputs.positions, host, guest)
    finder = AxisFinder(funnel.displacement, model.particles)
    origin, direction = finder.locate(positions)
    centre = centre_of(model, guest, positions)
    origin = centre - finder.nearest((centre - origin)[None])[0]  # in the image of the gathered complex
    frame = np.vstack([direction, np.linalg.svd(direction[None])[2][1:]])

    shown = np.append(heavy_atoms(model, host), heavy_atoms(model, guest))
    places = (positions - origin) @ frame.T
    bonds = model.chemical_bonds[np.isin(model.chemical_bonds, shown).all(axis=1)]
    structure = funnels.Structure(places[heavy_atoms(model, host)], places[heavy_atoms(model, guest)], places[bonds])
    return figures.png(funnels.structure_figure(campaign.axes[0], funnel._shape, structure, campaign.manifest.bound))
