"""Campaigns: thermodynamic integration and slow growth, over many windows.

A campaign passes through these stages, each with its own settings:

1. `call` parses the user's arguments.
2. `resolution` checks them against the System and decides every default. It is the last stage to see the call. It
   gives the ChainSettings of the Markov chain and the CampaignSettings of the windows, within a Manifest.
3. `integration` opens the run directory, whose run.json holds that Manifest, and starts what Execution asks for.
4. `scheduler` hands tasks to the workers, which receive a WorkerSetup and run the code in `windows`.
5. `results` turns the saved samples into a Profile.
"""
