from .settings import CampaignSettings as Options  # noqa: F401  # RENAME
