import pytest


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing would take most of the time of a test that only needs the numbers."""
    monkeypatch.setattr("omm_ghmc.campaign.integration.write_results", lambda results: None)
    monkeypatch.setattr("omm_ghmc.campaign.kinetics.api.transmission_png", lambda *arguments: b"")
