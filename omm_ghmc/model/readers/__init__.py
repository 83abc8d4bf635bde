"""From users' files to a System, with corrections for what OpenMM misreads.

`api.load_system` and a job file both fill a `SystemSection` (settings/), which `loading.read_system` then reads.
"""
