"""Experiments of the kind ``vsp`` that have a ``data.file``: layer velocities from recorded waveforms."""
